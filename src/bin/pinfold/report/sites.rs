//! The largest allocation sites of a process.

use super::chart::Unit;
use super::html::{Table, panel};
use cpp_demangle::{DemangleOptions, Symbol};

/// No more are kept, so that no file makes a large page.
pub const MOST_SITES: usize = 24;

#[derive(Debug, PartialEq)]
pub struct Site {
    /// Innermost first.
    pub functions: Vec<String>,
    pub type_name: String,
    pub allocated: f64,
    pub in_use: f64,
}

/// A C++ function's name as its source spells it. `None` for any other name.
pub fn demangled(name: &[u8]) -> Option<String> {
    let options = DemangleOptions::new().no_params().no_return_type();
    name.starts_with(b"_Z").then(|| Symbol::new(name).ok()?.demangle_with_options(&options).ok())?
}

impl Site {
    pub fn name(&self) -> String {
        let readable = |name: &String| demangled(name.as_bytes()).unwrap_or_else(|| name.clone());
        match self.functions.iter().map(readable).collect::<Vec<_>>().join(" ← ") {
            name if name.is_empty() => "(no call stack)".to_owned(),
            name => name,
        }
    }
}

pub fn render(sites: &[Site]) -> String {
    const TITLE: &str = "Largest allocation sites";
    if sites.is_empty() {
        return panel(TITLE, "The trace holds none. `pinfold run --trace` adds them at exit.", "");
    }
    let most = sites.iter().map(|site| site.allocated).fold(1.0, f64::max);
    let mut table = Table::new(&["function ← its callers", "type", "allocated", "in use"]);
    for site in sites {
        let [allocated, in_use] = [site.allocated, site.in_use].map(|it| Unit::Bytes.show(it));
        table.row(site.allocated / most, &[&site.name(), &site.type_name, &allocated, &in_use]);
    }
    panel(TITLE, "Estimated from samples. In use is as of the last collection.", &table.finish())
}
