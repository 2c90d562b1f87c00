//! Disappearing links: words that are cleared when an object dies.

use std::ffi::c_int;

use super::allocation::GC_base;
use super::bridge::{self, collector};
use super::messages::fail;
use super::{DUPLICATE, NO_MEMORY, NOT_FOUND, SUCCESS, WORD, start};
use crate::api;
use crate::collect::links::{Length, Links};
use crate::os::Addr;

pub fn with_table<T>(work: impl FnOnce(&mut Links) -> T) -> T {
    bridge::critically(|| work(&mut collector().runtime.links.lock()))
}

fn checked(link: usize) -> Addr {
    if link == 0 || !link.is_multiple_of(WORD) {
        fail(format_args!("a disappearing link cannot lie at {link:#x}: it is an aligned word"));
    }
    Addr(link)
}

/// # Safety
/// `link` stays writable while it is registered.
unsafe fn register(length: Length, link: usize, target: usize) -> c_int {
    start::ensure();
    let (link, target) = (checked(link), Addr(target));
    let status = api::register(|critical| {
        [link, target].into_iter().for_each(|addr| critical.publish_registered(addr));
        let mut links = collector().runtime.links.lock();
        links.make_room(length, &critical.heap().pool).then_some(())?;
        critical.world.added.entry();
        // SAFETY: the program keeps a link writable while it is registered.
        Some(if unsafe { links.insert(length, link, target) }.is_some() {
            DUPLICATE
        } else {
            SUCCESS
        })
    });
    status.unwrap_or(NO_MEMORY)
}

/// # Safety
/// `to` stays writable while it is registered.
unsafe fn relocate(length: Length, from: usize, to: usize) -> c_int {
    let (from, to) = (Addr(from), checked(to));
    let status = api::register(|critical| {
        critical.publish_registered(to);
        let mut links = collector().runtime.links.lock();
        match (links.get(length, from), links.get(length, to)) {
            (None, _) => Some(NOT_FOUND),
            (Some(_), Some(_)) => Some(if from == to { SUCCESS } else { DUPLICATE }),
            (Some(target), None) => links.make_room(length, &critical.heap().pool).then(|| {
                links.remove(length, from);
                // SAFETY: as in `register`.
                unsafe { links.insert(length, to, target) };
                SUCCESS
            }),
        }
    });
    status.unwrap_or(NO_MEMORY)
}

macro_rules! link_functions {
    ($length:ident: $register:ident, $relocate:ident, $unregister:ident) => {
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $register(link: usize, target: usize) -> c_int {
            // SAFETY: the caller's promise.
            unsafe { register(Length::$length, link, target) }
        }

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $relocate(from: usize, to: usize) -> c_int {
            // SAFETY: the caller's promise.
            unsafe { relocate(Length::$length, from, to) }
        }

        #[unsafe(no_mangle)]
        pub extern "C" fn $unregister(link: usize) -> c_int {
            with_table(|links| links.remove(Length::$length, Addr(link))).is_some().into()
        }
    };
}

link_functions!(Short: GC_general_register_disappearing_link, GC_move_disappearing_link,
    GC_unregister_disappearing_link);
link_functions!(Long: GC_register_long_link, GC_move_long_link, GC_unregister_long_link);

/// The link is a field of the very object whose death clears it.
#[unsafe(no_mangle)]
unsafe extern "C" fn GC_register_disappearing_link(link: usize) -> c_int {
    match GC_base(link) {
        0 => fail(format_args!("GC_register_disappearing_link: {link:#x} is in no object")),
        // SAFETY: a link goes away with the object that holds it.
        object => unsafe { register(Length::Short, link, object) },
    }
}
