//! Size classes of untyped objects: every 16 bytes up to 256, then six to a doubling.

use super::BLOCK;

pub const GRANULE: usize = 16;
/// Up to this size there is a class for each granule.
pub const EVENLY_SPACED: usize = 16 * GRANULE;
pub const LARGEST: usize = 32 << 10;
/// More than there are. Class 0 stands for large objects.
pub const CLASSES: usize = 64;
const LONGEST_SPAN: usize = 8;

const SIZES: [usize; CLASSES] = {
    let mut sizes = [0; CLASSES];
    let mut class = 1;
    while class < CLASSES && sizes[class - 1] < LARGEST {
        sizes[class] = match class {
            ..=16 => class * GRANULE,
            _ => (32 << ((class - 17) / 6)) * [9, 10, 11, 12, 14, 16][(class - 17) % 6],
        };
        class += 1;
    }
    sizes
};

static BY_GRANULES: [u8; LARGEST / GRANULE + 1] = {
    let mut table = [1; LARGEST / GRANULE + 1];
    let mut granules = 1;
    while granules < table.len() {
        let class = table[granules - 1];
        table[granules] = class + (SIZES[class as usize] < granules * GRANULE) as u8;
        granules += 1;
    }
    table
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class(pub u8);

impl Class {
    pub const LARGE: Class = Class(0);

    /// `None` for a large object.
    #[inline(always)]
    #[allow(clippy::manual_div_ceil, reason = "`div_ceil` guards against an overflow, at a cost")]
    pub fn of(size: usize) -> Option<Class> {
        (size <= LARGEST).then(|| Class(BY_GRANULES[(size + GRANULE - 1) / GRANULE]))
    }

    /// The first class of at least `size` whose slots all have `alignment`.
    pub fn aligned(size: usize, alignment: usize) -> Option<Class> {
        let classes = (Class::of(size)?.0..=Class::of(LARGEST)?.0).map(Class);
        classes.filter(|_| alignment <= BLOCK).find(|class| class.size() % alignment == 0)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0) % CLASSES
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        SIZES[self.index()]
    }

    /// The length of the shortest span that wastes at most a sixteenth.
    pub fn blocks(self) -> usize {
        let tight = |blocks: &usize| blocks * BLOCK % self.size() * 16 <= blocks * BLOCK;
        (1..LONGEST_SPAN).find(tight).unwrap_or(LONGEST_SPAN)
    }
}

#[cfg(test)]
mod tests {
    use super::super::block::{BlockId, Scan, Shape};
    use super::*;

    #[test]
    fn every_size_gets_the_least_class_that_holds_it() {
        for size in 0..=LARGEST {
            let class = Class::of(size).unwrap();
            assert!(class.size() >= size && class.size().is_multiple_of(GRANULE));
            assert!(class.0 == 1 || Class(class.0 - 1).size() < size);
        }
    }

    #[test]
    fn the_reciprocal_divides_exactly_throughout_a_span() {
        for class in (1..=Class::of(LARGEST).unwrap().0).map(Class) {
            let shape = Shape::new(BlockId(1), class.size(), false, 0, Scan::Words);
            let exact = |offset| shape.slot_at(offset) == offset / class.size();
            assert!((0..class.blocks() * BLOCK).all(exact), "{class:?}");
        }
    }
}
