//! The path from a named root to an object.
//!
//! Whoever asks has the object on a stack, which would always be the shortest answer and never a
//! useful one. So the roots are tried in turn: all but the stacks, then the stacks too, though not
//! the asking thread's own pointers to the object.

use super::Label;
use crate::collect::check::plain::{Edge, Graph, Parent};
use crate::collect::cycle::Pause;
use crate::collect::roots::Source;
use crate::heap::find::Found;
use crate::os::Addr;
use crate::os::meta::List;
use crate::os::print::Text;

/// One object on the path.
#[derive(Clone, Copy)]
pub struct Step {
    pub label: Label,
    pub addr: Addr,
    /// Where in it the pointer to the next one lies, if that is known.
    pub offset: Option<usize>,
}

pub struct Path {
    pub root: Text<300>,
    /// Where the root's word lies, or null.
    pub place: Addr,
    pub is_global: bool,
    /// From the root's target to the object.
    pub steps: List<Step>,
}

/// A shortest path to `target`. `None` if only the stack of the thread `asker` points at it.
pub fn find(pause: &mut Pause, target: Found, asker: i32) -> Option<Path> {
    let roots = pause.all_roots();
    [false, true].into_iter().find_map(|with_stacks| {
        let mut follows = |_: &Graph, edge: Edge, to: Result<Found, Addr>| match edge.parent {
            Parent::Root(Source::Stack(thread)) => {
                with_stacks && !(thread == asker && to.is_ok_and(|to| to.addr() == target.addr()))
            }
            _ => true,
        };
        let graph = Graph::trace(pause, &roots, &mut follows);
        let index = graph.reached.iter().position(|it| it.found.addr() == target.addr())?;
        Some(walk_back(&graph, index))
    })
}

fn walk_back(graph: &Graph, mut index: usize) -> Path {
    let (mut steps, mut place) = (List::default(), Addr::NULL);
    loop {
        let (found, edge) = (graph.reached[index].found, graph.reached[index].edge);
        let offset = Some(place - found.addr()).filter(|&offset| offset < found.size());
        steps.push(Step { label: Label::of(graph.heap, found), addr: found.addr(), offset });
        place = edge.place;
        match edge.parent {
            Parent::Object(parent) => index = parent,
            Parent::Root(source) => {
                steps.reverse();
                // A module's name lasts only while the loader is locked.
                let root = Text::new(format_args!("{source}"));
                return Path {
                    root,
                    place,
                    is_global: matches!(source, Source::Globals(_)),
                    steps,
                };
            }
        }
    }
}
