//! A walk over the live objects.

use super::types::gc_type;
use crate::api::inspect::stopped;
use crate::api::{enter, fail};
use crate::collect::check::plain::Graph;
use crate::collect::cycle::Pause;
use crate::heap::object::Object;
use crate::heap::types::FieldKind;
use crate::os::meta::List;
use crate::os::sync::Relaxed;
use crate::os::{Addr, Words, cpu};
use std::ffi::{c_int, c_void};

/// Is given one object of a walk, which stays in place meanwhile. It may call anything, and must
/// return on the same thread: 0 to go on, or else to end the walk.
pub type gc_walk_fn = Option<unsafe extern "C" fn(data: *mut c_void, object: *mut c_void) -> c_int>;

/// The reachable objects of `type_` that the thread with this id may see.
fn list(pause: &mut Pause, type_: gc_type, thread: u32) -> List<Addr> {
    let (heap, roots) = (pause.heap(), pause.all_roots());
    let graph = Graph::trace(pause, &roots, &mut |_, _, _| true);
    let is_wanted = |object: &Object| {
        let (of, block) = (heap.types.of(object.header()), heap.tables.block_of(object.addr()));
        // PRIVATE
        (type_ == 0 || of.word.0 == type_)
            && (!heap.is_private(object.addr()) || heap.tables.block(block).owner.get() == thread)
    };
    let tagged = graph.reached.iter().filter_map(|reached| reached.found.tagged());
    tagged.filter(is_wanted).map(Object::addr).collect()
}

/// Calls `visit` once for each object of `type` that is reachable now, or for each tagged object
/// if that is zero, in no order. The world is running again by then, and each object lives at least
/// until its turn. Other threads' private objects are left out; their shared ones may still be
/// under construction. 0 on success, also if `visit` ends the walk.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_walk(type_: gc_type, visit: gc_walk_fn, data: *mut c_void) -> c_int {
    let Some(visit) = visit else { fail!("gc_walk: the callback is null") };
    let (collector, me) = enter();
    if type_ != 0 && collector.heap().types.lookup(type_).is_none() {
        fail!("gc_walk: {type_:#x} is not a type");
    }
    // The list is a precise root from before the world runs again, so its objects may still move.
    let listed = stopped("gc_walk", |pause| {
        let mut objects = list(pause, type_, me.id());
        // SAFETY: the list stays as it is until the root has been removed.
        let words =
            unsafe { Words::new(Addr::of(objects.as_mut_ptr()), size_of_val(&objects[..])) };
        if !words.is_empty() {
            me.precise.lock().ranges.insert(words.start(), (words, FieldKind::Pointer));
        }
        (objects, words)
    });
    let Some((objects, words)) = listed else { return -1 };
    for slot in words.slots() {
        let object = cpu::materialize(Addr(slot.load()));
        slot.store(0);
        // SAFETY: the caller's promise.
        let goes_on = unsafe { visit(data, object.ptr()) } == 0;
        // The callee's frames may not be scanned.
        cpu::materialize(object);
        if !goes_on {
            break;
        }
    }
    collector.world().remove_precise(me, |roots| roots.ranges.remove(&words.start()).is_some());
    // The collector's own memory is given back only in a critical section.
    let _critical = me.enter();
    drop(objects);
    0
}
