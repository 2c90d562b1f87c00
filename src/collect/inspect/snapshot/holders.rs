//! The roots, in groups that have names: a global variable, a function's frames in one thread, the
//! handles. Each such *holder* becomes a node.

use super::edges::{Scanner, Sort, Visit};
use super::json::Names;
use crate::collect::cycle::Pause;
use crate::collect::roots::{Snapshot, Source};
use crate::heap::block::State;
use crate::heap::find::Found;
use crate::heap::kinds::KindId;
use crate::os::Addr;
use crate::os::loader::Module;
use crate::os::meta::{List, Lossy, Map};
use crate::os::print::Escaped;
use crate::os::symbols::table::Symbols;
use crate::os::unwind::stopped::{self, Frame};
use std::ffi::CStr;
use std::ops::Range;

/// One root.
#[derive(Clone, Copy)]
struct Hold {
    object: Addr,
    /// Where it lies, or null.
    place: Addr,
    /// The address that the symbol to name it by covers, or null.
    named_by: Addr,
    holder: u32,
    is_ambiguous: bool,
    is_named: bool,
}

#[derive(Clone, Copy)]
struct Holder {
    source: Source,
    /// Where its variable begins, or null.
    start: Addr,
}

/// A holder's name is the one with its index among the `names`.
#[derive(Default)]
pub struct Holders {
    /// In the order of their holders. The handles and the uncollectable objects, which may be as
    /// many as there are objects, are read where they lie.
    holds: Lossy<Hold>,
    holders: List<Holder>,
    pub names: Names,
}

#[derive(Clone, Copy)]
struct Symbol<'s> {
    /// Empty for all of a file that has no name of its own.
    name: &'s CStr,
    start: Addr,
    file: &'s [u8],
}

/// The holders so far: by their kinds, their threads, and where their symbols begin.
type Known = Map<(&'static str, Option<i32>, Addr), u32>;

impl Holders {
    /// `None` if there is no memory for them.
    pub fn new(pause: &mut Pause, roots: &Snapshot, scanner: &Scanner) -> Option<Holders> {
        let (mut all, mut sources) = (Holders::default(), List::new());
        all.gather(pause, roots, scanner, &mut sources);
        (!all.holds.lost).then_some(())?;
        all.place_in_frames(pause, &sources);

        let mut known = Known::default();
        all.holds.sort_unstable_by_key(|hold| hold.named_by);
        pause.loader.modules(|module| all.name_in(&module, &sources, &mut known));
        for index in 0..all.holds.len() {
            let Hold { holder, is_named: false, .. } = all.holds[index] else { continue };
            all.holds[index].holder = all.holder(&mut known, sources[holder as usize], None);
        }
        for source in [Source::Handle, Source::Uncollectable] {
            all.holder(&mut known, source, None);
        }
        all.holds.sort_unstable_by_key(|hold| (hold.holder, hold.place));
        Some(all)
    }

    /// Until it is named, a hold's `holder` is the index of its source.
    fn gather(
        &mut self,
        pause: &mut Pause,
        roots: &Snapshot,
        scanner: &Scanner,
        sources: &mut List<Source>,
    ) {
        let mut add = |source: Source, to: Found, place: Addr, is_ambiguous| {
            if sources.last() != Some(&source) {
                sources.push(source);
            }
            let (object, holder) = (to.addr(), sources.len() as u32 - 1);
            let named_by = if matches!(source, Source::Stack(_)) { Addr::NULL } else { place };
            self.holds.push(Hold {
                object,
                place,
                named_by,
                holder,
                is_ambiguous,
                is_named: false,
            });
        };
        for (source, words, first) in roots.runs() {
            for (index, &word) in words.iter().enumerate() {
                let place = roots.place(first + index);
                scanner.ambiguous(word, source.is_stack(), |to| add(source, to, place, true));
            }
        }
        for &fiber in scanner.unowned.iter() {
            scanner.fiber(fiber, |to| add(Source::Fiber, to, Addr::NULL, true));
        }
        let (runtime, format) = (pause.runtime, scanner.heap.values.format());
        let mut precise = |source, target, place| {
            scanner.precise(target).into_iter().for_each(|to| add(source, to, place, false));
        };
        let threads = pause.stopped.threads().map(|it| (it.thread.tid(), &it.thread.precise));
        for (tid, roots) in threads.chain([(0, &runtime.world.roots.orphans)]) {
            roots.lock().visit(&mut |slot, field| {
                precise(Source::Precise(tid), format.decode(slot.load(), field), slot.addr());
            });
        }
        runtime.finalizers.lock().update_due(|object| {
            precise(Source::Finalizer, object, Addr::NULL);
            object
        });
    }

    /// Has each word of a stack named by the function whose frame it lies in.
    fn place_in_frames(&mut self, pause: &mut Pause, sources: &[Source]) {
        let (loader, mut frames) = (pause.loader, Lossy::<Frame>::default());
        for parked in pause.stopped.threads() {
            let (halt, source) = (parked.halt, Source::Stack(parked.thread.tid()));
            // They were gathered one thread after another.
            let Some(index) = sources.iter().position(|&it| it == source) else { continue };
            frames.clear();
            match parked.is_stopper {
                true => stopped::own_frames(loader, halt.sp, |frame| frames.push(frame)),
                // SAFETY: the thread stands in the handler that noted it.
                false => unsafe { stopped::frames(loader, halt.context, |it| frames.push(it)) },
            }
            let first = self.holds.partition_point(|hold| (hold.holder as usize) < index);
            for hold in self.holds[first..].iter_mut().take_while(|it| it.holder as usize == index)
            {
                let saved_aside = halt.aside.iter().any(|words| words.contains(hold.place));
                let place = if saved_aside { halt.sp } else { hold.place };
                let frame = frames.get(frames.partition_point(|frame| frame.top <= place));
                hold.named_by = frame.filter(|_| place >= halt.sp).map_or(Addr::NULL, |it| it.code);
            }
        }
    }

    /// Names the holds whose `named_by`, by which they are sorted, lies in `module`.
    fn name_in(&mut self, module: &Module, sources: &[Source], known: &mut Known) {
        let within = |holds: &[Hold], range: Range<Addr>| {
            let before = |addr| holds.partition_point(|hold| hold.named_by < addr);
            before(range.start)..before(range.end)
        };
        if within(&self.holds, module.range()).is_empty() {
            return;
        }
        let symbols = Symbols::of(module);
        let mut name = |symbol: &CStr, range: Range<Addr>| {
            let start = range.start;
            for index in within(&self.holds, range) {
                let Hold { holder, is_named: false, .. } = self.holds[index] else { continue };
                let symbol = Some(Symbol { name: symbol, start, file: symbols.file_name });
                self.holds[index].holder = self.holder(known, sources[holder as usize], symbol);
                self.holds[index].is_named = true;
            }
        };
        symbols.each(&mut name);
        name(c"", module.range());
    }

    fn holder(&mut self, known: &mut Known, source: Source, symbol: Option<Symbol>) -> u32 {
        let (kind, thread) = match source {
            Source::Stack(tid) => ("stack", Some(tid)),
            _ if symbol.is_some_and(|it| !it.name.is_empty()) => ("global", None),
            _ if symbol.is_some() => ("globals", None),
            Source::Globals(_) => ("globals", None),
            Source::Locals(tid) => ("thread-locals", Some(tid)),
            Source::Scope(tid) => ("scopes", Some(tid)),
            Source::Precise(tid) => ("precise roots", Some(tid).filter(|&tid| tid != 0)),
            Source::Fiber => ("stacks of fibers", None),
            Source::Range => ("registered ranges", None),
            Source::Pin => ("pins", None),
            Source::Handle => ("handles", None),
            Source::Thread => ("arguments and results of threads", None),
            Source::Finalizer => ("finalizers", None),
            Source::Uncollectable => ("uncollectable objects", None),
            Source::Hook | Source::HookStack => ("memory that the program pushed", None),
        };
        let start = symbol.map_or(Addr::NULL, |it| it.start);
        *known.entry((kind, thread, start)).or_insert_with(|| {
            let names = &mut self.names;
            names.text(format_args!("{kind}"));
            thread.inspect(|tid| names.text(format_args!(" of thread {tid}")));
            if let Some(Symbol { name, file, .. }) = symbol {
                if !name.is_empty() {
                    names.text(format_args!("{} ", if thread.is_some() { ":" } else { "" }));
                    names.symbol(name);
                }
                names.text(format_args!(" in {}", Escaped(file)));
            }
            names.end();
            self.holders.push(Holder { source, start: thread.map_or(start, |_| Addr::NULL) });
            self.holders.len() as u32 - 1
        })
    }

    pub fn count(&self) -> usize {
        self.holders.len()
    }

    /// Visits what the holder with this index holds.
    pub fn each(&self, pause: &Pause, scanner: &Scanner, index: usize, visit: Visit) {
        let (Holder { source, start }, heap) = (self.holders[index], scanner.heap);
        let mut exact = |object| {
            scanner.precise(object).into_iter().for_each(|to| visit(to, Sort::Precise, None));
        };
        if source == Source::Handle {
            pause.runtime.world.handles.lock().objects(heap.values.format()).for_each(&mut exact);
        }
        for head in heap.spans_with(State::SPAN).take_while(|_| source == Source::Uncollectable) {
            if heap.kinds.get(KindId(heap.tables.shape(head).kind())).uncollectable {
                heap.cells(head, |starts, _| starts).for_each(|cell| exact(cell.words.start()));
            }
        }
        let first = self.holds.partition_point(|hold| (hold.holder as usize) < index);
        for hold in self.holds[first..].iter().take_while(|hold| hold.holder as usize == index) {
            let sort = if hold.is_ambiguous { Sort::Ambiguous } else { Sort::Precise };
            let offset = (!start.is_null()).then(|| hold.place - start);
            heap.find(hold.object).into_iter().for_each(|to| visit(to, sort, offset));
        }
    }
}
