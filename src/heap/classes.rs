//! Size classes: every 16 bytes up to 256, then eight to a doubling, so that no size is rounded up
//! by more than an eighth. Beyond the last class, whole blocks do as well.

use super::BLOCK;

pub const GRANULE: usize = 16;
/// Up to this size there is a class for each granule.
pub const EVENLY_SPACED: usize = 16 * GRANULE;
/// The largest size that the threads' caches serve.
pub const LARGEST: usize = 32 << 10;
const LARGEST_SHARED: usize = 8 * BLOCK;
/// More than there are. Class 0 stands for spans of one large object.
pub const CLASSES: usize = 128;

const SIZES: [usize; CLASSES] = {
    let mut sizes = [0; CLASSES];
    let mut class = 1;
    while sizes[class - 1] < LARGEST_SHARED {
        sizes[class] = match class {
            ..=16 => class * GRANULE,
            _ => (32 << ((class - 17) / 8)) * (9 + (class - 17) % 8),
        };
        class += 1;
    }
    sizes
};

/// The shortest span of each class whose unused end is at most a sixteenth, and of which the
/// class's smallest objects still fill seven eighths.
static SPANS: [u8; CLASSES] = {
    let mut spans = [1; CLASSES];
    let mut class = 1;
    while SIZES[class] > 0 {
        let (size, bytes) = (SIZES[class], spans[class] as usize * BLOCK);
        let least = if size <= EVENLY_SPACED { size } else { SIZES[class - 1] + 1 };
        match bytes % size * 16 <= bytes && bytes / size * least * 8 >= bytes * 7 {
            true => class += 1,
            false => spans[class] += 1,
        }
    }
    spans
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

    /// The class of a large object, unless whole blocks fit it to within an eighth.
    pub fn shared(size: usize) -> Option<Class> {
        let loose = size.next_multiple_of(BLOCK) - size > size / 8;
        let index = loose.then(|| SIZES.iter().position(|&class| class >= size))??;
        Some(Class(index as u8))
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

    /// The length of its spans.
    pub fn blocks(self) -> usize {
        SPANS[self.index()].into()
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
    fn no_size_wastes_more_than_an_eighth() {
        for size in EVENLY_SPACED / 2..2 * LARGEST_SHARED {
            let (slot, span) = match Class::of(size).or_else(|| Class::shared(size)) {
                Some(class) => (class.size(), class.blocks() * BLOCK),
                None => (size.next_multiple_of(BLOCK), size.next_multiple_of(BLOCK)),
            };
            assert!(slot >= size && slot - size <= size / 8, "{size}");
            assert!(span / slot * size * 8 >= span * 7, "{size}");
        }
    }

    #[test]
    fn the_reciprocal_divides_exactly_throughout_a_span() {
        for class in (1..CLASSES as u8).map(Class).filter(|class| class.size() > 0) {
            let shape = Shape::new(BlockId(1), class.size(), false, 0, Scan::Words);
            let exact = |offset| shape.slot_at(offset) == offset / class.size();
            assert!((0..class.blocks() * BLOCK).all(exact), "{class:?}");
        }
    }
}
