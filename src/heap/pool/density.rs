//! Which parts of the heap get huge pages.
//!
//! A huge page is faulted in several times faster than its small ones, but all of it is resident
//! however little is used. Blocks of small objects are sure to be filled, so they get huge pages.
//! Of a buffer only the program knows how much it will touch. So the first chunks that buffers take
//! get small pages, and serve as a probe: if they turn out to have been filled, the next few get
//! huge ones, and then comes another probe. A wrong guess wastes at most a quarter of what is known
//! to be in use.

use super::CHUNK;
use crate::heap::tables::Tables;
use crate::os::memory::{LEAST_PAGE, Region};
use crate::os::meta::mix;
use crate::os::valgrind;
use std::ops::Range;

/// A probe is judged by this many of its pages, of which a quarter may be unused.
const SAMPLES: usize = 32;
/// The most chunks that one probe earns.
const MOST_CREDIT: usize = 64;

#[derive(Default)]
pub struct Density {
    /// The blocks of the probe that waits to be judged.
    probe: Range<usize>,
    /// Chunks that may get huge pages on the word of the last probe.
    credit: usize,
    /// Chunks that are taken to have been filled.
    filled: usize,
    /// The last probe was found mostly unused.
    pub sparse: bool,
}

impl Density {
    /// Whether the `count` untouched chunks among `chunks`, which `request` is the first to use,
    /// are to be huge pages. They are `certain` to be filled if buffers have had little part in the
    /// heap's growth of late. Some `resident` chunks are all that can be in use.
    pub fn decide(
        &mut self,
        tables: &Tables,
        (chunks, count): (Range<usize>, usize),
        request: usize,
        certain: bool,
        resident: usize,
    ) -> bool {
        self.filled = self.filled.min(resident);
        if !certain {
            self.judge_probe(tables, request);
            if count > self.credit {
                self.probe = chunks.start * CHUNK..chunks.end * CHUNK;
                return false;
            }
            self.credit -= count;
        }
        self.filled += count;
        true
    }

    fn judge_probe(&mut self, tables: &Tables, request: usize) {
        let mut probe = std::mem::take(&mut self.probe);
        if probe.contains(&request) {
            probe.end = request;
        }
        if probe.is_empty() {
            return;
        }
        let pages = samples(tables.regions(probe.clone())[0]);
        // The kernel also counts a page that a collection has only read.
        let is_used = |page: Region| page.present_bytes() > Some(0) && has_data(tables, page);
        self.sparse = pages.filter(|&page| !is_used(page)).nth(SAMPLES / 4).is_some();
        self.filled += if self.sparse { 0 } else { probe.len().div_ceil(CHUNK) };
        self.credit = if self.sparse { 0 } else { (self.filled / 4).clamp(1, MOST_CREDIT) };
    }
}

fn samples(region: Region) -> impl Iterator<Item = Region> {
    let (seed, pages) = (region.start().0, region.size() / LEAST_PAGE);
    let index = move |sample| mix((seed + sample) as u64) as usize % pages;
    (0..SAMPLES).map(move |sample| region.part(index(sample) * LEAST_PAGE, LEAST_PAGE))
}

fn has_data(tables: &Tables, page: Region) -> bool {
    valgrind::make_defined(page.start(), page.size());
    tables.words(page.start(), page.size()).slots().any(|slot| slot.load() != 0)
}

/// Whether about a sixteenth of the pages, or less, were touched.
pub fn is_barely_used(tables: &Tables, region: Region) -> bool {
    let with_data = || samples(region).filter(|&page| has_data(tables, page));
    region.present_bytes().is_some_and(|bytes| {
        bytes <= region.size() / 16
            || bytes >= region.size() / 2 && with_data().nth(SAMPLES / 16).is_none()
    })
}
