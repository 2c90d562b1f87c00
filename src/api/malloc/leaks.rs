//! `PINFOLD_LEAKS`: the report, at exit, of the blocks that nothing reaches.

use super::tracker::{Count, Lost, Tracker, Who};
use crate::mutator::thread::Me;
use crate::os::meta::{List, Map, Sorting};
use std::fmt;

/// The most call stacks that a report shows.
const SHOWN: usize = 20;

/// What was lost from one call stack.
#[derive(Clone, Copy, Default)]
pub struct Loss {
    trail: usize,
    bytes: usize,
    blocks: usize,
    /// The blocks that another lost block points at.
    held: usize,
}

/// By call stack, the most bytes first. The world is stopped.
pub fn sum_up(lost: &[Lost]) -> List<Loss> {
    let mut losses = Map::<usize, Loss>::default();
    for &Lost { record, held } in lost {
        let Some(trail) = record.trail() else { continue };
        let loss = losses.entry(trail).or_insert(Loss { trail, ..Loss::default() });
        loss.bytes += record.size();
        loss.blocks += 1;
        loss.held += usize::from(held);
    }
    let mut losses: List<Loss> = losses.into_values().collect();
    losses.sort_plainly(|loss| (std::cmp::Reverse(loss.bytes), loss.trail));
    losses
}

pub fn print(tracker: &Tracker, me: Me, losses: &[Loss]) {
    if losses.is_empty() {
        return tracker.say(format_args!("{Who}: no leaks"));
    }
    tracker.say(format_args!("{Who} lost {}", Total(losses)));
    let (shown, rest) = losses.split_at(losses.len().min(SHOWN));
    for loss in shown {
        let total = Total(std::slice::from_ref(loss));
        match loss.held {
            0 => tracker.say(format_args!("{total}, from")),
            held => {
                tracker.say(format_args!("{total}, {held} of them held by other lost blocks, from"))
            }
        }
        tracker.print_trail(me, loss.trail);
    }
    if !rest.is_empty() {
        tracker.say(format_args!("{} from {} other call stacks", Total(rest), rest.len()));
    }
}

struct Total<'a>(&'a [Loss]);

impl fmt::Display for Total<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (bytes, blocks) =
            self.0.iter().fold((0, 0), |sum, loss| (sum.0 + loss.bytes, sum.1 + loss.blocks));
        write!(out, "{} in {}", Count(bytes, "byte"), Count(blocks, "block"))
    }
}
