//! The ids that objects have in heap snapshots, which stay with them from one to the next.
//!
//! The table is weak: each collection drops the entries of the objects that died, and moves those
//! of the objects that moved. So objects are not touched, and a new object at a dead one's address
//! gets a new id. It is empty until the first snapshot, and loses entries if there is no memory for
//! them (RESERVE), which costs those objects their ids and nothing more.

use crate::collect::tracer::Tracer;
use crate::heap::block::{BlockId, State, Tables};
use crate::heap::object::Header;
use crate::heap::{BLOCK, Heap};
use crate::os::Addr;
use crate::os::meta::{List, Meta, sparing};
use crate::os::sync::{Guard, Mutex, Relaxed};
use allocator_api2::boxed::Box;
use std::sync::atomic::AtomicBool;

/// Readers keep an id, which is written as twice this and one, in 32 bits.
const MOST_IDS: usize = (1 << 31) - 1;

/// So many entries fill a piece of 256 bytes. One list for a block would be rounded up to a power
/// of two, which for the smallest objects is half of their own size.
const CHUNK: usize = 42;

struct Chunk {
    offsets: [u16; CHUNK],
    ids: [u32; CHUNK],
}

/// The entries of the objects whose addresses lie in one block: their offsets in it, and their ids.
#[derive(Default)]
struct Listed {
    chunks: List<Box<Chunk, Meta>>,
    len: usize,
    /// An explicit free may turn a span into anything, with no collection in between.
    in_span: bool,
}

impl Listed {
    fn get(&self, index: usize) -> (u16, u32) {
        let chunk = &self.chunks[index / CHUNK];
        (chunk.offsets[index % CHUNK], chunk.ids[index % CHUNK])
    }

    fn set(&mut self, index: usize, entry: (u16, u32)) {
        let chunk = &mut *self.chunks[index / CHUNK];
        (chunk.offsets[index % CHUNK], chunk.ids[index % CHUNK]) = entry;
    }

    fn grow(&mut self) -> bool {
        let chunk = Box::try_new_in(Chunk { offsets: [0; CHUNK], ids: [0; CHUNK] }, Meta);
        self.chunks.try_reserve(1).is_ok() && chunk.map(|chunk| self.chunks.push(chunk)).is_ok()
    }

    fn push(&mut self, object: Addr, id: u32) {
        if self.len < self.chunks.len() * CHUNK || self.grow() {
            self.set(self.len, ((object.0 % BLOCK) as u16, id));
            self.len += 1;
        }
    }

    fn truncate(&mut self, len: usize) {
        self.len = len;
        self.chunks.truncate(len.div_ceil(CHUNK));
    }
}

#[derive(Default)]
pub struct Ids {
    blocks: List<Listed>,
    last: u32,
}

/// Its lock is taken only in a pause or a critical section.
#[derive(Default)]
pub struct Identities {
    in_use: AtomicBool,
    ids: Mutex<Ids>,
}

impl Identities {
    /// For a snapshot of so many objects. If the ids may not last for it, all objects get new ones.
    pub fn for_snapshot(&self, objects: usize) -> Guard<'_, Ids> {
        self.in_use.set(true);
        let mut ids = self.ids.lock();
        if ids.last as usize + objects > MOST_IDS {
            *ids = Ids::default();
        }
        ids
    }

    /// Comes when `tracer` has reached all that survives.
    pub fn follow(&self, tracer: &Tracer) {
        if self.in_use.get() {
            let (rules, mut ids) = (tracer.rules, self.ids.lock());
            let condemned = if rules.only_shades { rules.moves } else { rules.moves | rules.marks };
            let blocks = tracer.heap.pool.blocks_with(condemned);
            ids.follow(tracer.tables, blocks, |addr| tracer.survivor(addr));
        }
    }

    /// The same in a private collection of `blocks`.
    pub fn follow_private(&self, heap: &Heap, blocks: &[BlockId]) {
        if self.in_use.get() {
            self.ids.lock().follow(heap.tables, blocks.iter().copied(), |addr| {
                let header = heap.tables.object(addr).header();
                let stays = header.has(Header::KEPT | Header::PUBLISHED).then_some(addr);
                if header.is_header() { stays } else { Some(Addr(header.0 as usize)) }
            });
        }
    }
}

impl Ids {
    fn listed(&mut self, block: BlockId) -> Option<&mut Listed> {
        if let Some(more) = (block.index() + 1).checked_sub(self.blocks.len()) {
            self.blocks.make_room_for(more).then_some(())?;
            self.blocks.resize_with(block.index() + 1, Listed::default);
        }
        Some(&mut self.blocks[block.index()])
    }

    fn take(&mut self, tables: Tables, block: BlockId) -> Listed {
        let listed = self.blocks.get_mut(block.index()).map(std::mem::take);
        listed.filter(|it| it.in_span == tables.state(block).any(State::SPAN)).unwrap_or_default()
    }

    fn put(&mut self, tables: Tables, block: BlockId, entries: Listed) {
        if let Some(listed) = (entries.len > 0).then(|| self.listed(block)).flatten() {
            *listed = Listed { in_span: tables.state(block).any(State::SPAN), ..entries };
        }
    }

    /// An entry that has moved may be looked at again in its new block, where it is a survivor.
    fn follow(
        &mut self,
        tables: Tables,
        blocks: impl Iterator<Item = BlockId>,
        survivor: impl Fn(Addr) -> Option<Addr>,
    ) {
        for block in blocks {
            let (start, mut listed, mut kept) = (tables.start(block), self.take(tables, block), 0);
            for index in 0..listed.len {
                let (offset, id) = listed.get(index);
                let addr = start + usize::from(offset);
                match survivor(addr) {
                    Some(now) if now == addr => {
                        listed.set(kept, (offset, id));
                        kept += 1;
                    }
                    Some(copy) if tables.contains(copy) => self.add(tables, copy, id),
                    _ => {}
                }
            }
            listed.truncate(kept);
            self.put(tables, block, listed);
        }
    }

    fn add(&mut self, tables: Tables, copy: Addr, id: u32) {
        let Some(listed) = self.listed(tables.block_of(copy)) else { return };
        if listed.in_span {
            *listed = Listed::default();
        }
        listed.push(copy, id);
    }

    /// Calls `visit` with each of the `objects` of `block`, which are in order, and its id. The
    /// block's other objects lose theirs.
    pub fn assign(
        &mut self,
        tables: Tables,
        block: BlockId,
        objects: &[Addr],
        mut visit: impl FnMut(Addr, u32),
    ) {
        let (old, mut new) = (self.take(tables, block), Listed::default());
        if objects.is_empty() {
            return;
        }
        let mut old: List<_> = (0..old.len).map(|index| old.get(index)).collect();
        old.sort_unstable();
        let mut old = old.into_iter().peekable();
        // Chunks are too small to be refused one by one, and would use up the reserve.
        let has_room = sparing(BLOCK, || true);
        for &addr in objects {
            let offset = (addr.0 % BLOCK) as u16;
            while old.next_if(|entry| entry.0 < offset).is_some() {}
            let id = old.next_if(|entry| entry.0 == offset).map(|entry| entry.1);
            self.last += u32::from(id.is_none());
            let id = id.unwrap_or(self.last);
            if has_room {
                new.push(addr, id);
            }
            visit(addr, id);
        }
        self.put(tables, block, new);
    }
}
