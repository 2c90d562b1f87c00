//! A set of objects, by their bits in the heap's bitmaps. It takes memory only for the parts of the
//! heap that it has members in, so a short search of a large heap is cheap.

use crate::heap::Heap;
use crate::heap::block::{BLOCK_BITS, BLOCK_WORDS};
use crate::os::meta::List;

/// In blocks.
const GROUP: usize = 64;

/// Each list says which piece of the next is whose. Piece 0 stays zero, for all that have none.
pub struct Seen {
    groups: List<u32>,
    blocks: List<u32>,
    words: List<u64>,
}

/// Gives `piece` one of its own in `pieces`, unless it has, and returns where that begins.
fn own_piece<T: Copy + Default>(piece: &mut u32, pieces: &mut List<T>, length: usize) -> usize {
    if *piece == 0 {
        *piece = (pieces.len() / length) as u32;
        pieces.extend(std::iter::repeat_n(T::default(), length));
    }
    *piece as usize * length
}

impl Seen {
    pub fn new(heap: &Heap) -> Seen {
        Seen {
            groups: std::iter::repeat_n(0, heap.pool.extent().end.div_ceil(GROUP)).collect(),
            blocks: [0; GROUP].into_iter().collect(),
            words: [0; BLOCK_WORDS].into_iter().collect(),
        }
    }

    pub fn has(&self, bit: usize) -> bool {
        let block = bit / BLOCK_BITS;
        let piece = self.blocks[self.groups[block / GROUP] as usize * GROUP + block % GROUP];
        self.words[piece as usize * BLOCK_WORDS + bit % BLOCK_BITS / 64] & 1 << (bit % 64) != 0
    }

    pub fn add(&mut self, bit: usize) {
        let block = bit / BLOCK_BITS;
        let group = own_piece(&mut self.groups[block / GROUP], &mut self.blocks, GROUP);
        let first =
            own_piece(&mut self.blocks[group + block % GROUP], &mut self.words, BLOCK_WORDS);
        self.words[first + bit % BLOCK_BITS / 64] |= 1 << (bit % 64);
    }
}
