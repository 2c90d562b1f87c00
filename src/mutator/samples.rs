//! The sampled objects, and the sites that allocated them.
//!
//! A sample keeps nothing alive and pins nothing. Collections tell the table where its objects have
//! gone, which takes no memory (RESERVE), and explicit frees take theirs out.

use crate::os::Addr;
use crate::os::meta::{self, List, Map, mix};
use crate::os::sync::{Guard, Mutex, Relaxed};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;

/// A recursive program has a new call stack for nearly every sample. Past this many sites, new ones
/// keep only their innermost frames, and not the name of their region, so that the table does not
/// grow with the length of the run.
const DEEP_SITES: usize = 1 << 15;
const SHALLOW_FRAMES: usize = 4;
const OTHER_REGIONS: &[u8] = b"(other)";
const FILTER_BITS: u32 = 15;

/// A frame that a runtime has reported.
#[derive(Clone, Copy, Default)]
pub struct ScriptFrame<'a> {
    pub function: &'a [u8],
    pub file: &'a [u8],
    pub line: u32,
}

/// What was allocated, and by whom. Frames are innermost first.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub label: &'static [u8],
    /// Its name; `None` for the default region.
    pub region: Option<&'a [u8]>,
    pub script: &'a [ScriptFrame<'a>],
    /// Return addresses.
    pub native: &'a [usize],
}

/// What some samples stand for.
#[derive(Clone, Copy, Default)]
pub struct Weight {
    pub bytes: u64,
    /// In 1024ths.
    objects: u64,
}

impl Weight {
    /// An object is chosen with the chance `1 - e^(-size / every)`, so it stands for the inverse.
    pub fn of(size: usize, every: usize) -> Weight {
        const POINT: u32 = 62;
        const HALVINGS: u32 = 20;
        let (size, one) = (size.max(1) as u128, 1u128 << POINT);
        let ratio = ((size << POINT) / every as u128).min(64 * one);
        let missed = (0..HALVINGS).fold(one - (ratio >> HALVINGS), |it, _| (it * it) >> POINT);
        let chance = (one - missed).max(1);
        Weight { bytes: (size * one / chance) as u64, objects: ((one << 10) / chance) as u64 }
    }

    pub fn objects(self) -> u64 {
        (self.objects + 512) >> 10
    }

    pub fn add(&mut self, more: Weight) {
        self.bytes += more.bytes;
        self.objects += more.objects;
    }
}

#[derive(Clone, Copy)]
struct Sample {
    site: u32,
    weight: Weight,
    in_use: bool,
}

/// How an object is followed, and when it begins to count as in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sort {
    /// These two count once a collection has left them alive.
    Tagged,
    Untyped,
    /// It counts at once, since a program on `malloc` may never collect.
    Block,
}

/// One site's figures.
#[derive(Clone, Copy)]
pub struct Row {
    pub site: Site<'static>,
    pub allocated: Weight,
    pub in_use: Weight,
}

#[derive(Default)]
struct Table {
    /// Their `in_use` is summed only when it is asked for.
    rows: List<Row>,
    /// By a hash of the site.
    index: Map<u64, u32>,
    texts: Map<u64, &'static [u8]>,
    tagged: List<(Addr, Sample)>,
    untyped: Map<Addr, Sample>,
}

/// The lock is taken in critical sections, or under the collector's lock.
#[derive(Default)]
pub struct Samples {
    table: Mutex<Table>,
    /// How many untyped samples have each hash, so that most frees need no lock.
    filter: OnceLock<&'static [AtomicU32; 1 << FILTER_BITS]>,
}

/// Sixty-four bits of hash stand for a text or a site.
pub fn hash_text(seed: u64, text: &[u8]) -> u64 {
    text.iter().fold(mix(seed ^ text.len() as u64), |hash, &byte| mix(hash ^ u64::from(byte)))
}

impl Site<'_> {
    fn hash(&self) -> u64 {
        let label = hash_text(self.region.map_or(1, |name| hash_text(2, name)), self.label);
        let script = self.script.iter().fold(label, |hash, frame| {
            hash_text(hash_text(hash ^ u64::from(frame.line), frame.function), frame.file)
        });
        self.native.iter().fold(script, |hash, &address| mix(hash ^ address as u64))
    }
}

impl Table {
    fn keep_text(&mut self, text: &[u8]) -> &'static [u8] {
        let copy = || &*text.iter().copied().collect::<List<u8>>().leak();
        self.texts.entry(hash_text(1, text)).or_insert_with(copy)
    }

    fn index_of(&mut self, mut site: Site) -> u32 {
        let mut hash = site.hash();
        if self.rows.len() >= DEEP_SITES && !self.index.contains_key(&hash) {
            site.script = &site.script[..site.script.len().min(SHALLOW_FRAMES)];
            site.native = &site.native[..site.native.len().min(SHALLOW_FRAMES)];
            site.region = site.region.and(Some(OTHER_REGIONS));
            hash = site.hash();
        }
        if let Some(&index) = self.index.get(&hash) {
            return index;
        }
        let script = site.script.iter().map(|frame| ScriptFrame {
            function: self.keep_text(frame.function),
            file: self.keep_text(frame.file),
            line: frame.line,
        });
        let script = script.collect::<List<_>>().leak();
        let native = site.native.iter().copied().collect::<List<_>>().leak();
        let region = site.region.map(|name| self.keep_text(name));
        let (site, index) =
            (Site { label: site.label, region, script, native }, self.rows.len() as u32);
        self.rows.push(Row { site, allocated: Weight::default(), in_use: Weight::default() });
        self.index.insert(hash, index);
        index
    }

    fn samples(&self) -> impl Iterator<Item = (Addr, Sample)> {
        self.tagged.iter().copied().chain(self.untyped.iter().map(|(&addr, &it)| (addr, it)))
    }
}

impl Samples {
    #[inline]
    fn count_of(&self, object: Addr) -> Option<&AtomicU32> {
        let hash = (object.0 as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - FILTER_BITS);
        Some(&self.filter.get()?[hash as usize])
    }

    fn recount(&self, object: Addr, change: i32) {
        self.count_of(object).inspect(|count| count.set(count.get().wrapping_add_signed(change)));
    }

    fn lock(&self) -> Guard<'_, Table> {
        self.table.lock()
    }

    pub fn add(&self, object: Addr, sort: Sort, site: Site, weight: Weight) {
        let mut table = self.lock();
        let sample = Sample { site: table.index_of(site), weight, in_use: sort == Sort::Block };
        table.rows[sample.site as usize].allocated.add(weight);
        if sort == Sort::Tagged {
            return table.tagged.push((object, sample));
        }
        // SAFETY: an array of integers.
        self.filter.get_or_init(|| unsafe { meta::leak_zeroed() });
        if table.untyped.insert(object, sample).is_none() {
            self.recount(object, 1);
        }
    }

    /// Comes before the untyped `object` is freed, sampled or not.
    #[inline]
    pub fn forget(&self, object: Addr) {
        #[cold]
        fn remove(samples: &Samples, object: Addr) {
            let mut table = samples.lock();
            if table.untyped.remove(&object).is_some() {
                samples.recount(object, -1);
            }
        }
        if self.count_of(object).is_some_and(|count| count.get() != 0) {
            remove(self, object);
        }
    }

    /// Ends a collection, for which `survivor` says where an object is now, if it lives.
    pub fn follow(&self, survivor: impl Fn(Addr) -> Option<Addr>) {
        let mut table = self.lock();
        table.tagged.retain_mut(|(object, sample)| {
            sample.in_use = true;
            survivor(*object).map(|moved| *object = moved).is_some()
        });
        table.untyped.retain(|&object, sample| {
            sample.in_use = survivor(object).is_some();
            if !sample.in_use {
                self.recount(object, -1);
            }
            sample.in_use
        });
    }

    /// The same for a collection of only those tagged objects that are `condemned`.
    pub fn follow_some(
        &self,
        condemned: impl Fn(Addr) -> bool,
        survivor: impl Fn(Addr) -> Option<Addr>,
    ) {
        self.lock().tagged.retain_mut(|(object, sample)| {
            !condemned(*object) || {
                sample.in_use = true;
                survivor(*object).map(|moved| *object = moved).is_some()
            }
        });
    }

    /// Visits each sampled object with its site, and the site's number.
    pub fn each(&self, mut visit: impl FnMut(Addr, u32, Site<'static>)) {
        let table = self.lock();
        for (object, Sample { site, .. }) in table.samples() {
            visit(object, site, table.rows[site as usize].site);
        }
    }

    /// Every site, in the order of their numbers.
    pub fn rows(&self) -> List<Row> {
        let table = self.lock();
        let mut rows = table.rows.clone();
        for (_, sample) in table.samples().filter(|(_, sample)| sample.in_use) {
            rows[sample.site as usize].in_use.add(sample.weight);
        }
        rows
    }

    /// A forked child has its parent's objects, but has not allocated them.
    pub fn forget_allocations(&self) {
        self.lock().rows.iter_mut().for_each(|row| row.allocated = Weight::default());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_stands_for_the_inverse_of_its_chance() {
        for every in [1, 4096, 256 << 10, 1 << 30] {
            for size in [1, 16, 5000, 256 << 10, 1 << 40] {
                let expected = size as f64 / -(-(size as f64) / every as f64).exp_m1();
                let ratio = Weight::of(size, every).bytes as f64 / expected.floor();
                assert!((0.999..1.001).contains(&ratio), "{size} at {every}: {ratio}");
            }
        }
    }
}
