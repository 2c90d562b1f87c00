//! What a trace shows that its reader can act on, in plain words.

use super::chart::Unit;
use super::html::escape;
use super::trace::{Collection, Process};

/// Fewer pins than this cost a collection next to nothing.
const MANY_PINS: f64 = 1000.0;
/// What a pin is taken to keep, in a trace that does not say.
const BYTES_A_PIN: f64 = 32.0;
/// A fixed cost matters from so many microseconds a pause, and this share of the run.
const DEAR_FIXED_COST: (f64, f64) = (200.0, 0.02);
const MANY_FINALIZERS: f64 = 100.0;
/// A heap that ends below this is not worth a warning, however it grew.
const LARGE_HEAP: f64 = (8 << 20) as f64;
/// So many collections show a trend.
const TREND: usize = 4;

/// A headline, and sentences that give the evidence and the remedy.
type Finding = (&'static str, Vec<String>);

fn count(number: usize) -> String {
    Unit::Count.show(number as f64)
}

fn pins(all: &[Collection]) -> Option<Finding> {
    let is_defeated = |it: &&Collection| {
        it.pins >= MANY_PINS && it.kept.unwrap_or(it.pins * BYTES_A_PIN) > it.copied
    };
    let most = all.iter().filter(is_defeated).map(|it| it.pins).reduce(f64::max)?;
    // After a few such collections the collector stops trying to copy.
    let unmoved = all.iter().filter(|it| is_defeated(it) || it.in_place).count();
    let evidence = format!(
        "{} of {} collections left most survivors in place, with up to {} objects pinned.",
        count(unmoved),
        count(all.len()),
        Unit::Count.show(most)
    );
    let remedy = "An object cannot move while a stack, a global or an untyped object points at \
                  it. Give types to the objects and tables that hold many.";
    (2 * unmoved >= all.len()).then(|| ("Pins defeat copying.", vec![evidence, remedy.into()]))
}

fn fixed_cost(all: &[Collection], length: f64) -> Option<Finding> {
    let fixed: f64 = all.iter().map(|it| it.fixed.min(it.pause)).sum();
    let (paused, mean) = (all.iter().map(|it| it.pause).sum::<f64>(), fixed / all.len() as f64);
    let matters = mean >= DEAR_FIXED_COST.0 && fixed >= length * DEAR_FIXED_COST.1;
    (all.len() >= TREND && matters && 2.0 * fixed >= paused).then_some(())?;
    let evidence = format!(
        "About {} a pause, {} of all pause time, goes on stopping threads and reading roots and \
         untyped memory, however little survives.",
        Unit::Microseconds.show(mean),
        Unit::Share.show(fixed / paused)
    );
    let remedy = "Look for many threads, deep stacks, large globals or registered ranges, and \
                  untyped objects that hold no pointers and could be atomic.";
    Some(("Each pause has a fixed cost.", vec![evidence, remedy.into()]))
}

fn finalizers(all: &[Collection]) -> Option<Finding> {
    let later = &all[all.len() / 2..];
    let waiting = || later.iter().map(|it| it.finalizers_waiting);
    let behind = waiting().filter(|&it| it >= MANY_FINALIZERS).count();
    (behind >= 2 && 2 * behind >= later.len()).then_some(())?;
    let evidence = format!(
        "{} of the last {} collections began with finalizers still waiting, up to {} of them. \
         Their objects cannot be freed until they have run.",
        count(behind),
        count(later.len()),
        Unit::Count.show(waiting().fold(0.0, f64::max))
    );
    let remedy = "Make them quicker, release resources by hand, or, if the program runs them \
                  itself, do that more often.";
    Some(("Finalizers fall behind.", vec![evidence, remedy.into()]))
}

/// Compares the least that was in use in each quarter of the collections, which leaves out the
/// garbage that waits for a major one.
fn growth(process: &Process) -> Option<Finding> {
    let all = Some(&process.collections).filter(|all| all.len() >= TREND)?;
    let floors = [0, 1, 2, 3].map(|quarter| {
        let part = &all[quarter * all.len() / 4..(quarter + 1) * all.len() / 4];
        part.iter().map(|it| it.heap_after).fold(f64::MAX, f64::min)
    });
    (floors[3] >= LARGE_HEAP && floors.is_sorted_by(|a, b| *b >= a * 1.15)).then_some(())?;
    let mut sentences = vec![format!(
        "What collections leave in use rose all through the run, from {} to {}. That is a leak, \
         unless the program is meant to keep what it builds.",
        Unit::Bytes.show(floors[0]),
        Unit::Bytes.show(all.last()?.heap_after)
    )];
    let holder = process.sites.iter().max_by(|a, b| a.in_use.total_cmp(&b.in_use));
    if let Some(site) = holder.filter(|site| site.in_use > 0.0) {
        let bytes = Unit::Bytes.show(site.in_use);
        sentences.push(format!("The site with most in use, {bytes}, is {}.", site.name()));
    }
    sentences.push("`pinfold run --profile` gives the whole call stacks.".into());
    Some(("The heap only grows.", sentences))
}

pub fn render(process: &Process) -> String {
    let (all, (start, end)) = (&process.collections, process.span.unwrap_or_default());
    let findings = [growth(process), pins(all), fixed_cost(all, end - start), finalizers(all)];
    let paragraph = |(headline, sentences): Finding| {
        let text: Vec<_> = sentences.iter().map(|sentence| escape(sentence)).collect();
        format!("<p class=\"notice\">{headline} {}</p>\n", text.join(" "))
    };
    findings.into_iter().flatten().map(paragraph).collect()
}
