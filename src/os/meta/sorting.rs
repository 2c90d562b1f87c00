//! Sorting in little code. Each use of the standard sort adds about 6 KB to the library, all of which
//! counts for a program that locks its memory, so that is kept for lists that can be long.

pub trait Sorting<T> {
    /// A heapsort, which is not stable.
    fn sort_plainly<K: Ord>(&mut self, key: impl Fn(&T) -> K);
}

impl<T> Sorting<T> for [T] {
    #[inline(never)]
    fn sort_plainly<K: Ord>(&mut self, key: impl Fn(&T) -> K) {
        // The first rounds build the heap, and each later one takes its top.
        for round in (0..self.len() + self.len() / 2).rev() {
            let (mut parent, end) = (round.saturating_sub(self.len()), round.min(self.len()));
            if round < self.len() {
                self.swap(0, round);
            }
            while let Some(child) = (2 * parent + 1..end).take(2).max_by_key(|&at| key(&self[at]))
                && key(&self[parent]) < key(&self[child])
            {
                self.swap(parent, child);
                parent = child;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::meta::mix;

    #[test]
    fn it_agrees_with_the_standard_sort() {
        for length in 0..200 {
            let mut list: Vec<u64> = (0..length).map(|at| mix(length << 8 | at) % 50).collect();
            let mut expected = list.clone();
            expected.sort_unstable();
            list.sort_plainly(|&it| it);
            assert_eq!(list, expected);
        }
    }
}
