//! Types as an image knows them: by name, and by a description that must match word for word.

use super::format::is_constant;
use crate::heap::layout::Part;
use crate::heap::object::Header;
use crate::heap::special::Special;
use crate::heap::types::{FieldKind, Type, Weakness};
use crate::heap::values::Format;
use std::cmp::Ordering;

/// What a field is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Strong(FieldKind),
    Interior,
    /// With the word that it is cleared to.
    Weak(FieldKind, usize),
}

impl Role {
    pub fn field(self) -> FieldKind {
        match self {
            Role::Strong(field) | Role::Weak(field, _) => field,
            Role::Interior => FieldKind::Pointer,
        }
    }

    pub fn of(special: Special) -> Role {
        match special {
            Special::Interior => Role::Interior,
            Special::Weak { field, cleared } => Role::Weak(field, cleared),
        }
    }
}

/// The fields of `part`, in order.
fn fields_of(mut part: Part<'static>) -> impl Iterator<Item = (usize, Role)> {
    std::iter::from_fn(move || {
        let [pointer, value] = [part.pointers, part.values].map(|it| it.first().copied());
        let special = part.special.first().map(|&(offset, _)| offset);
        let next = [pointer, value, special].into_iter().flatten().min()?;
        let role = if pointer == Some(next) {
            part.pointers = &part.pointers[1..];
            Role::Strong(FieldKind::Pointer)
        } else if value == Some(next) {
            part.values = &part.values[1..];
            Role::Strong(FieldKind::Value)
        } else {
            Role::of(part.special.split_off_first()?.1)
        };
        Some((next, role))
    })
}

/// Visits the fields of an object with this header, in order, but for those of a trace callback.
/// An ephemeron's value counts as strong.
#[inline]
pub fn each_field<E>(
    of: &Type,
    (header, length): (Header, usize),
    mut visit: impl FnMut(usize, Role) -> Result<(), E>,
) -> Result<(), E> {
    if let Some(weakness) = of.weakness {
        visit(0, Role::Weak(header.built_in_field(0), 0))?;
        if weakness == Weakness::Ephemeron {
            visit(crate::os::WORD, Role::Strong(header.built_in_field(1)))?;
        }
    }
    fields_of(of.fixed).try_for_each(|(offset, role)| visit(offset, role))?;
    let elements = if of.element.has_fields() { length } else { 0 };
    (0..elements).map(|index| of.fixed.size + index * of.element.size).try_for_each(|start| {
        fields_of(of.element).try_for_each(|(offset, role)| visit(start + offset, role))
    })
}

/// What the first words of a description are, for a message about the one that differs.
pub const FIRST_WORDS: [&str; 4] = ["size", "element size", "alignment", "flags"];

pub fn description(of: &Type, format: Format) -> impl Iterator<Item = u64> + use<> {
    let weakness = match of.weakness {
        None => 0,
        Some(Weakness::Short) => 1,
        Some(Weakness::Long) => 2,
        Some(Weakness::Ephemeron) => 3,
    };
    let flags = usize::from(of.word.has(Header::IMMUTABLE))
        | usize::from(of.trace.is_some()) << 1
        | weakness << 2;
    let first_element = of.fixed.size;
    let in_element = fields_of(of.element).map(move |(at, role)| (first_element + at, role));
    let fields = fields_of(of.fixed).chain(in_element).flat_map(move |(offset, role)| {
        let (kind, cleared) = match role {
            Role::Strong(FieldKind::Pointer) => (1, 0),
            Role::Strong(FieldKind::Value) => (2, 0),
            Role::Interior => (3, 0),
            Role::Weak(FieldKind::Pointer, cleared) => (4, cleared),
            Role::Weak(FieldKind::Value, cleared) => (5, cleared),
        };
        // An address is another in each process.
        let is_address = !is_constant(format.decode(cleared, role.field()).0);
        if is_address { [offset | 7, kind] } else { [offset | kind, cleared] }
    });
    let first = [of.fixed.size, of.element.size, of.alignment, flags];
    first.into_iter().chain(fields).map(|word| word as u64)
}

/// A process's types, sorted by name, then by description, and then as they were defined.
pub struct Catalogue<'t> {
    types: &'t [&'static Type],
    format: Format,
}

fn compare(a: &Type, b: &Type, format: Format) -> Ordering {
    a.name().cmp(b.name()).then_with(|| description(a, format).cmp(description(b, format)))
}

/// The part of `sorted` that is `Equal`.
fn equal_range<T>(sorted: &[T], order: impl Fn(&T) -> Ordering) -> &[T] {
    let rest = &sorted[sorted.partition_point(|it| order(it).is_lt())..];
    &rest[..rest.partition_point(|it| order(it).is_eq())]
}

impl<'t> Catalogue<'t> {
    pub fn new(types: &'t mut [&'static Type], format: Format) -> Catalogue<'t> {
        types.sort_unstable_by(|a, b| {
            compare(a, b, format).then(a.word.index().cmp(&b.word.index()))
        });
        Catalogue { types, format }
    }

    /// How many types with the same name and description were defined before `of`.
    pub fn rank(&self, of: &Type) -> usize {
        let alike = equal_range(self.types, |it| compare(it, of, self.format));
        alike.partition_point(|it| it.word.index() < of.word.index())
    }

    /// The type of that name that was defined last.
    pub fn newest(&self, name: &[u8]) -> Option<&'static Type> {
        self.named(name).iter().copied().max_by_key(|of| of.word.index())
    }

    fn named(&self, name: &[u8]) -> &'t [&'static Type] {
        equal_range(self.types, |it| it.name().cmp(name))
    }

    /// The type of that rank, or the last that matches if there are fewer.
    pub fn find(&self, name: &[u8], words: &[u64], rank: usize) -> Option<&'static Type> {
        let order = |it: &&Type| description(it, self.format).cmp(words.iter().copied());
        let alike = equal_range(self.named(name), order);
        alike.get(rank).or(alike.last()).copied()
    }
}
