//! The `pinfold` command.
//!
//! It does not link the library, whose wrappers of `pthread_create` and the signal masks have no
//! business here. The few files that both need are compiled into each.

// Rust's own start-up ignores SIGPIPE and reopens closed streams. The command that we run would
// inherit both.
#![cfg_attr(not(test), no_main)]

mod arguments;
mod heap;
#[path = "../../api/observe/ledger.rs"]
mod ledger;
#[path = "../../api/snapshot/mailbox.rs"]
mod mailbox;
#[path = "../../os/command.rs"]
mod os;
mod report;
mod run;
#[path = "../../settings.rs"]
mod settings;
mod snapshot;
#[path = "../../api/observe/units.rs"]
mod units;

use arguments::Request;
use std::ffi::{CStr, OsStr, c_char, c_int};
use std::fmt::Display;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

const FAILED: c_int = 1;
const BAD_USAGE: c_int = 2;

#[cfg_attr(not(test), unsafe(no_mangle))]
extern "C" fn main(count: c_int, words: *const *const c_char) -> c_int {
    // Without Rust's start-up, `std::env::args_os` is empty under any C library but glibc.
    // SAFETY: the C library passes that many strings.
    let word = |index| unsafe { CStr::from_ptr(*words.add(index)) }.to_bytes();
    let words = (1..count as usize).map(|index| OsStr::from_bytes(word(index)).to_owned());
    let outcome = match arguments::parse(words) {
        Ok(Request::Help) => print(include_str!("help.txt")),
        Ok(Request::Version) => print(concat!("pinfold ", env!("CARGO_PKG_VERSION"), "\n")),
        Ok(Request::Report { trace, output }) => report::write(&trace, &output),
        Ok(Request::Snapshot { process, file }) => snapshot::ask(process, &file),
        Ok(Request::Heap { file, of_type, since }) => {
            let text = snapshot::describe(&file, of_type.as_deref(), since.as_deref());
            text.and_then(|text| print(&text))
        }
        Ok(Request::Run(options)) => return run::run(&options),
        Err(mistake) => {
            say(mistake);
            say("see `pinfold --help`");
            return BAD_USAGE;
        }
    };
    outcome.map_err(say).map_or(FAILED, |()| 0)
}

fn print(text: &str) -> Result<(), String> {
    let written = io::stdout().write_all(text.as_bytes());
    written.map_err(|error| format!("cannot write to standard output: {error}"))
}

/// One line on standard error. If that fails there is nowhere left to complain.
fn say(message: impl Display) {
    let _ = io::stderr().write_all(format!("pinfold: {message}\n").as_bytes());
}
