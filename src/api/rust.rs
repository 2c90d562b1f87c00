//! pinfold from Rust.
//!
//! The collector looks at stacks, registers, statics and its own heap. It does not look inside a
//! `Box`, a `Vec` or anything else from Rust's allocator, and the type system cannot keep a pointer
//! out of those. So there are two pointers:
//!
//! - [`Root`] pins its object and may be kept anywhere. All of its methods are safe. Making,
//!   cloning and dropping one each call into the collector.
//! - [`Gc`] is a bare address, as in C. Copying it is free, and every use of it is `unsafe`.
//!
//! ```
//! use pinfold::{Field, Root};
//!
//! struct Node {
//!     next: Field<Node>,
//!     number: u64,
//! }
//! pinfold::trace!(Node { next });
//!
//! let head = Root::new(Node { next: Field::null(), number: 1 })?;
//! let tail = Root::new(Node { next: Field::null(), number: 2 })?;
//! head.set(&head.next, Some(&tail));
//! drop(tail);
//! pinfold::collect();
//! assert_eq!(head.get(&head.next).map(|node| node.number), Some(2));
//! # Ok::<(), pinfold::Error>(())
//! ```
//!
//! Destructors do not run, so a type that needs one is refused:
//!
//! ```compile_fail,E0080
//! struct Named(String);
//! pinfold::trace!(Named {});
//! let _ = pinfold::Root::new(Named(String::new()));
//! ```

mod weak;

pub use weak::Weak;

use std::ffi::{CStr, CString, c_void};
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering};
use std::time::Duration;
use std::{fmt, mem};

use super::native::control::{gc_collect, gc_last_error, gc_set_heap_limit, gc_set_pause_goal};
use super::native::fields::{
    PINFOLD_FIELD_POINTER, PINFOLD_FIELD_WEAK, gc_define_fields, gc_field,
};
use super::native::roots::{gc_pin, gc_unpin};
use super::native::stores::{gc_read, gc_write};
use super::native::tagged::gc_new;

/// Why the collector refused a call: it is out of memory, or a layout is invalid.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(String);

impl Error {
    fn last() -> Self {
        // SAFETY: the reason is a C string that stays until this thread's next failure.
        Self(unsafe { CStr::from_ptr(gc_last_error()) }.to_string_lossy().into_owned())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// Runs a full collection.
pub fn collect() {
    gc_collect();
}

/// Bounds the collector's memory; `None` restores the bound that it began with. It fails, and
/// changes nothing, if more than that is alive.
pub fn set_heap_limit(bytes: Option<usize>) -> Result<(), Error> {
    match gc_set_heap_limit(bytes.map_or(0, |bytes| bytes.max(1))) {
        0 => Ok(()),
        _ => Err(Error::last()),
    }
}

/// Sets the goal for pauses. With none, throughput comes first.
pub fn set_pause_goal(goal: Option<Duration>) {
    gc_set_pause_goal(goal.map_or(0, |goal| goal.as_micros().clamp(1, u64::MAX.into()) as u64));
}

/// Where the [`Field`]s of one type lie.
pub struct Layout {
    name: &'static str,
    fields: &'static [usize],
    weak: &'static [usize],
    defined: OnceLock<Result<u64, Error>>,
}

impl Layout {
    /// `name` appears in the collector's messages and in a census; `fields` are offsets.
    pub const fn new(name: &'static str, fields: &'static [usize]) -> Self {
        Self::with_weak(name, fields, &[])
    }

    /// The same for a type that also has a [`Weak`] at each of the offsets in `weak`.
    pub const fn with_weak(
        name: &'static str,
        fields: &'static [usize],
        weak: &'static [usize],
    ) -> Self {
        Self { name, fields, weak, defined: OnceLock::new() }
    }

    fn define<T>(&self) -> Result<u64, Error> {
        let name = CString::new(self.name).map_err(|error| Error(error.to_string()))?;
        let field =
            |kind| move |&offset| gc_field { kind, offset, count: 1, stride: 0, cleared: 0 };
        let strong = self.fields.iter().map(field(PINFOLD_FIELD_POINTER));
        let all: Vec<_> = strong.chain(self.weak.iter().map(field(PINFOLD_FIELD_WEAK))).collect();
        let (size, alignment) = (size_of::<T>().max(1), align_of::<T>());
        // SAFETY: the name and the fields outlive the call, which copies them.
        match unsafe {
            gc_define_fields(name.as_ptr(), size, 0, alignment, 0, all.as_ptr(), all.len())
        } {
            0 => Err(Error::last()),
            defined => Ok(defined),
        }
    }
}

/// A type that can live in the collected heap. [`trace!`](crate::trace) implements it safely.
///
/// # Safety
/// `layout` always returns the same [`Layout`], which no other type shares, and a [`Field`] lies at
/// each of its offsets in every value of the type, outside any cell; at the weak ones, a [`Weak`].
pub unsafe trait Trace: Sized + 'static {
    /// The type's fields that point to collected objects.
    fn layout() -> &'static Layout;
}

/// Implements [`Trace`] for a struct, from its [`Field`]s: `trace!(Node { left, right })`. Any
/// [`Weak`] ones follow: `trace!(Node { left, right } weak { parent })`.
///
/// Naming anything else does not compile:
///
/// ```compile_fail,E0308
/// struct Node { next: &'static pinfold::Field<Node> }
/// pinfold::trace!(Node { next });
/// ```
#[macro_export]
macro_rules! trace {
    ($type:ty { $($field:ident),* $(,)? } $(weak { $($weak:ident),* $(,)? })?) => {
        // SAFETY: the static is this type's alone, and the closure compiles only if each name is
        // an aligned `Field` of a struct.
        unsafe impl $crate::Trace for $type {
            fn layout() -> &'static $crate::Layout {
                let _ = |_value: &$type| {
                    $(
                        // Two steps, so that a reference to a `Field` is not coerced into one.
                        let field = ::core::ptr::from_ref(&_value.$field);
                        let _: *const $crate::Field<_> = field;
                    )*
                    $($(
                        let field = ::core::ptr::from_ref(&_value.$weak);
                        let _: *const $crate::Weak<_> = field;
                    )*)?
                };
                static LAYOUT: $crate::Layout = $crate::Layout::with_weak(
                    ::core::stringify!($type),
                    &[$(::core::mem::offset_of!($type, $field)),*],
                    &[$($(::core::mem::offset_of!($type, $weak)),*)?],
                );
                &LAYOUT
            }
        }
    };
}

/// A pointer field of a collected object. The collector updates it when its target moves.
#[repr(transparent)]
pub struct Field<T>(AtomicPtr<T>, std::marker::PhantomData<Gc<T>>);

// SAFETY: the field is atomic, and gives other threads shared references to its target.
unsafe impl<T: Sync> Send for Field<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Sync> Sync for Field<T> {}

impl<T> Field<T> {
    /// A field that points nowhere.
    pub const fn null() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), std::marker::PhantomData)
    }

    /// A field for an object that is about to be allocated.
    ///
    /// # Safety
    /// `target` is [valid](Gc#validity), and the field stays on the stack until it is moved into
    /// the heap by [`Gc::new`] or [`Root::new`], as a field that [`Trace`] lists.
    pub unsafe fn new(target: Option<Gc<T>>) -> Self {
        Self(AtomicPtr::new(Gc::or_null(target)), std::marker::PhantomData)
    }

    /// The target.
    pub fn get(&self) -> Option<Gc<T>> {
        NonNull::new(self.0.load(Ordering::Acquire)).map(Gc)
    }
}

impl<T> Default for Field<T> {
    fn default() -> Self {
        Self::null()
    }
}

/// The address of a collected object.
///
/// # Validity
/// A `Gc` is valid if, ever since it was made or read from a valid object, it has been only where
/// the collector looks: in local variables, arguments and statics. One that has been in a `Box`, a
/// `Vec`, a channel, a spawned closure or a boxed future may dangle. The same holds for references
/// that [`Gc::as_ref`] gave.
#[repr(transparent)]
pub struct Gc<T>(NonNull<T>);

impl<T> Clone for Gc<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Gc<T> {}

impl<T> Gc<T> {
    /// The address, for C or for comparing.
    pub fn as_ptr(self) -> *mut T {
        self.0.as_ptr()
    }

    fn or_null(target: Option<Self>) -> *mut T {
        target.map_or(ptr::null_mut(), Self::as_ptr)
    }
}

impl<T: Trace> Gc<T> {
    /// Moves `value` into the collected heap.
    pub fn new(value: T) -> Result<Self, Error> {
        const { assert!(!mem::needs_drop::<T>(), "a collected object's destructor would not run") };
        let layout = T::layout();
        let defined = layout.defined.get_or_init(|| layout.define::<T>()).clone()?;
        let object = NonNull::new(gc_new(defined).cast::<T>()).ok_or_else(Error::last)?;
        // SAFETY: the object is new, and has the size and alignment of `T`. It has not been stored
        // anywhere, so its fields need no barrier.
        unsafe { object.write(value) };
        Ok(Self(object))
    }

    /// The object.
    ///
    /// # Safety
    /// `self` is [valid](Gc#validity), and the reference is kept only where a `Gc` could be.
    pub unsafe fn as_ref<'a>(self) -> &'a T {
        // SAFETY: the caller promises that the collector sees the pointer, which pins the object.
        unsafe { self.0.as_ref() }
    }

    /// Stores `target` in `field`, with the barrier.
    ///
    /// # Safety
    /// `self` and `target` are [valid](Gc#validity), and `field` is a field of this object that
    /// [`Trace`] lists.
    pub unsafe fn set<U: Trace>(self, field: &Field<U>, target: Option<Gc<U>>) {
        let slot = field.0.as_ptr().cast::<c_void>();
        // SAFETY: as the caller promises.
        unsafe { gc_write(self.as_ptr().cast(), slot, Gc::or_null(target).cast()) };
    }

    /// Pins the object, so that it can be held from anywhere.
    ///
    /// # Safety
    /// `self` is [valid](Gc#validity).
    ///
    /// # Panics
    /// If there is no memory left to record the pin.
    pub unsafe fn root(self) -> Root<T> {
        assert!(gc_pin(self.as_ptr().cast()) == 0, "{}", Error::last());
        Root(self)
    }
}

/// Keeps a collected object alive and in place until it is dropped.
pub struct Root<T: Trace>(Gc<T>);

// SAFETY: pins belong to no thread, a root gives only shared references, and nothing is dropped.
unsafe impl<T: Trace + Sync> Send for Root<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Trace + Sync> Sync for Root<T> {}

impl<T: Trace> Root<T> {
    /// Moves `value` into the collected heap.
    pub fn new(value: T) -> Result<Self, Error> {
        // SAFETY: the new pointer has been only on this stack.
        Gc::new(value).map(|object| unsafe { object.root() })
    }

    /// The bare address, which is valid at least while this root lives.
    pub fn as_gc(&self) -> Gc<T> {
        self.0
    }

    /// The target of `field`.
    ///
    /// # Panics
    /// If `field` is not a field of this object that [`Trace`] lists.
    pub fn get<U: Trace>(&self, field: &Field<U>) -> Option<Root<U>> {
        self.check(field);
        // This thread may be new to the collector, which must know it before it holds the target.
        // SAFETY: the field is traced, and lies in this pinned object.
        let target = unsafe { gc_read(self.0.as_ptr().cast(), field.0.as_ptr().cast()) };
        // SAFETY: the pointer was just read from a live object, and is on this stack.
        NonNull::new(target.cast()).map(|target| unsafe { Gc(target).root() })
    }

    /// Stores `target` in `field`, with the barrier.
    ///
    /// # Panics
    /// If `field` is not a field of this object that [`Trace`] lists.
    pub fn set<U: Trace>(&self, field: &Field<U>, target: Option<&Root<U>>) {
        self.check(field);
        // SAFETY: both objects are pinned, and the field was checked.
        unsafe { self.0.set(field, target.map(Root::as_gc)) };
    }

    fn check<U>(&self, field: &Field<U>) {
        let offset = ptr::from_ref(field).addr().wrapping_sub(self.0.as_ptr().addr());
        let layout = T::layout();
        let is_traced = layout.fields.contains(&offset) || layout.weak.contains(&offset);
        assert!(is_traced, "not a traced field of this {}", layout.name);
    }
}

impl<T: Trace> Deref for Root<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the object is pinned for as long as the reference borrows `self`.
        unsafe { self.0.as_ref() }
    }
}

impl<T: Trace> Clone for Root<T> {
    fn clone(&self) -> Self {
        // SAFETY: the object is pinned.
        unsafe { self.0.root() }
    }
}

impl<T: Trace> Drop for Root<T> {
    fn drop(&mut self) {
        // SAFETY: the pin is this root's own.
        unsafe { gc_unpin(self.0.as_ptr().cast()) };
    }
}
