//! Runs the models of all layers, and then again with each ordering weakened in turn, which must
//! break one. docs/memory-order.md has the argument.

use super::rust::Field;
use super::snapshot::mailbox::Mailbox;
use crate::heap::Heap;
use crate::heap::block::State;
use crate::heap::models::Stage;
use crate::mutator::models::Program;
use crate::mutator::{World, barrier, tagged};
use crate::os::Addr;
use crate::os::models::{Models, leak, named, sharing};
use crate::os::sync::Relaxed;
use crate::{collect, heap, mutator, os};
use std::collections::BTreeSet;
use std::model::{Failure, Model, Weakening, range_of, require};
use std::path::{Path, PathBuf};

/// Threads start and end here, which loom cannot follow. A `SeqCst` in it needs no model.
const PARTLY_MODELLED: &str = "src/os/crew.rs";
/// A `SeqCst` in this one keeps a store from overtaking a load, which loom never tries.
const BEYOND_LOOM: &str = "src/api/snapshot/mailbox.rs";

fn all_models() -> Models {
    let world = leak(World::new(Heap::new(64 << 20, false, false).unwrap(), false));
    let stage = leak(Stage::new(&world.heap, range_of(world)));
    let own = named![
        store_publishes_a_new_object(stage, Program::new(stage, world)),
        request_and_answer_are_whole()
    ];
    let lower = [os::models::all(), heap::models::all(stage), mutator::models::all(stage, world)];
    lower.into_iter().chain([collect::models::all(stage, world), own]).flatten().collect()
}

/// The program fills an object from the inline path, and stores it into a young one.
fn store_publishes_a_new_object(stage: &'static Stage, program: Program) -> Model {
    let (tables, holder) = (&stage.heap.tables, program.new_leaf());
    let writer = move || {
        let object = tagged::take_buffered(stage.leaf, 0).expect("the inline path has room");
        stage.word_at(object).atomic().set(7);
        barrier::write(holder.addr(), holder.field(0), object.0, |_, _, _| unreachable!());
    };
    program.model(&[]).thread(writer).thread(move || {
        // SAFETY: a field is one word, and the heap stays mapped.
        let Some(found) = unsafe { &*holder.addr().ptr::<Field<usize>>() }.get() else { return };
        let object = tables.object(Addr::of(found.as_ptr()));
        require(tables.state_at(object.addr()).any(State::YOUNG), "its block seems free");
        require(object.header() == stage.leaf.word, "the object has no header");
        require(object.field(0).load() == 7, "the object is seen unfilled");
    })
}

fn request_and_answer_are_whole() -> Model {
    // SAFETY: all zeroes are an empty one.
    let mailbox: &Mailbox = leak(unsafe { std::mem::zeroed() });
    let asker = || {
        let outcome = mailbox.outcome(mailbox.ask(7, b"p"));
        require(outcome.is_none_or(|it| it == Err("r".into())), "the reason is seen unwritten");
    };
    sharing(mailbox).thread(asker).thread(|| {
        if let Some((ticket, path)) = mailbox.take(7) {
            require(path == b"p", "the path is seen unwritten");
            mailbox.answer(ticket, "r");
        }
    })
}

fn sources(path: PathBuf) -> Vec<PathBuf> {
    match std::fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| sources(entry.unwrap().path())).collect(),
        Err(_) if path.extension() == Some("rs".as_ref()) => vec![path],
        Err(_) => Vec::new(),
    }
}

/// The orderings that a line of code asks of the processor.
fn orderings_in(line: &str) -> impl Iterator<Item = &str> {
    let code = line.split("//").next().unwrap_or_default().trim_start();
    let counts = !code.starts_with("use ") && !code.contains("compiler_fence(");
    let words = code.split(|c: char| !c.is_alphanumeric() && c != '_');
    words.filter(move |word| counts && ["Acquire", "Release", "AcqRel", "SeqCst"].contains(word))
}

/// The orderings in the source that are not among those `used`.
fn unused_orderings(used: &BTreeSet<Weakening>) -> Vec<String> {
    let (root, mut unused) = (Path::new(env!("CARGO_MANIFEST_DIR")), Vec::new());
    for path in sources(root.join("src")).iter().filter(|path| !path.ends_with(file!())) {
        let (file, source) = (path.strip_prefix(root).unwrap(), std::fs::read_to_string(path));
        let is_exempt = file == Path::new(PARTLY_MODELLED);
        for (number, line) in (1..).zip(source.unwrap().lines()) {
            for order in orderings_in(line).filter(|&order| !is_exempt || order != "SeqCst") {
                let is_here = |it: &Weakening| {
                    (Path::new(it.site.file()), it.site.line(), it.from) == (file, number, order)
                };
                if !used.iter().any(is_here) {
                    unused.push(format!("{}:{number}: no model uses this {order}", file.display()));
                }
            }
        }
    }
    unused
}

#[test]
fn every_ordering_is_enough_and_is_needed() {
    let (models, mut faults) = (all_models(), Vec::new());
    for (name, model) in &models {
        let began = std::time::Instant::now();
        if let Err(Failure::Wrong(why) | Failure::Undecided(why)) = model.search(None) {
            faults.push(format!("{name}: {why}"));
        }
        println!("{name}: {:.1?}", began.elapsed());
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    let used: BTreeSet<_> = models.iter().flat_map(|(_, model)| model.weakenings()).collect();
    for &weakening in &used {
        let Weakening { site, from, to } = weakening;
        let mut users = models.iter().filter(|(_, model)| model.weakenings().contains(&weakening));
        let breaks =
            |model: &Model| matches!(model.search(Some(weakening)), Err(Failure::Wrong(_)));
        match users.find(|(_, model)| breaks(model)) {
            Some((name, _)) => println!("{site}: {to} for {from} breaks {name}"),
            None if (site.file(), from) == (BEYOND_LOOM, "SeqCst") => {}
            None => faults.push(format!("{site}: no model breaks with {to} for {from}")),
        }
    }
    faults.extend(unused_orderings(&used));
    assert!(faults.is_empty(), "see docs/memory-order.md:\n{}", faults.join("\n"));
}

#[test]
fn an_ordering_without_a_model_is_found() {
    assert!(orderings_in("word.swap(1, AcqRel); // Acquire").eq(["AcqRel"]));
    assert_eq!(orderings_in("use Ordering::SeqCst;").count(), 0);
    let all = unused_orderings(&BTreeSet::new());
    assert!(all.iter().any(|fault| fault.starts_with("src/collect/gate.rs")));
}
