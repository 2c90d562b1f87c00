//! Not processing a deep stack again where it has not changed, after Anderson.
//!
//! He marks the frames that have been processed. C can store into an older frame through a pointer,
//! so here each piece of the stack is compared with a copy.
//!
//! Invariant SAVED: no word of a copy points into the thread's private nursery. That a piece is
//! unchanged is not enough: what it pinned is still private, and a stale word may have been stored
//! again as a pointer to a new object.

use crate::os::meta::List;
use crate::os::{WORD, Words};

const PIECE: usize = 8 << 10;
/// A shallower stack is not worth any copy.
const DEEP: usize = 4 * PIECE;
/// With fewer words that point into the heap, a piece is scanned as fast as it is compared.
const WORTH_SAVING: usize = 64;

/// What a scan found.
#[derive(Default)]
pub struct Seen {
    pub heap_words: usize,
    /// Some word points into a private block, or just past one.
    pub private: bool,
}

#[derive(Default)]
pub struct SavedStack {
    /// From the top of the stack down. Empty for a piece that has no copy.
    copies: List<List<usize>>,
    /// The bits of a word that counted as its address.
    mask: usize,
}

impl SavedStack {
    /// SAVED: call this when a block joins the nursery.
    pub fn forget(&mut self) {
        self.copies.iter_mut().for_each(|copy| copy.clear());
    }

    /// Scans all of `stack` that may point into the nursery.
    pub fn scan_changed(&mut self, stack: Words, mask: usize, mut scan: impl FnMut(Words) -> Seen) {
        if std::mem::replace(&mut self.mask, mask) != mask {
            self.forget();
        }
        let mut end = stack.end();
        if stack.bytes() >= DEEP {
            self.copies.resize_with(stack.bytes() / PIECE, List::default);
            for copy in self.copies.iter_mut() {
                let piece = stack.clip(end - PIECE, end);
                end = piece.start();
                // SAFETY: the words are mapped and aligned, and these frames are not running.
                let words = unsafe { std::slice::from_raw_parts(end.ptr::<usize>(), PIECE / WORD) };
                if copy[..] == *words {
                    continue;
                }
                let seen = scan(piece);
                copy.clear();
                if !seen.private
                    && seen.heap_words >= WORTH_SAVING
                    && copy.make_room_for(words.len())
                {
                    copy.extend_from_slice(words);
                }
            }
        }
        scan(stack.clip(stack.start(), end));
    }
}
