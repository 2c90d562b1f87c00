//! `pinfold run`: start a command with the library preloaded.

mod libraries;
mod profiles;
mod program;
mod supervise;
mod totals;

use crate::settings::{PROFILE_EVERY, parse_switch};
use crate::{ledger, say};
use profiles::Profiles;
use std::collections::BTreeMap;
use std::env;
use std::ffi::{OsStr, OsString, c_int};
use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{self, Path, PathBuf};
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
pub use totals::LEDGER_PREFIX;
use totals::Totals;

// The statuses that env(1) and timeout(1) use.
const OWN_FAILURE: c_int = 125;
const CANNOT_RUN: c_int = 126;
const NOT_FOUND: c_int = 127;

#[derive(Default)]
pub struct Options {
    /// Environment variables that the flags set.
    pub settings: BTreeMap<String, OsString>,
    /// The malloc library is preloaded too.
    pub malloc: bool,
    pub exec: bool,
    pub program: OsString,
    pub arguments: Vec<OsString>,
}

impl Options {
    fn setting(&self, variable: &str) -> Option<OsString> {
        let value = self.settings.get(variable).cloned().or_else(|| env::var_os(variable));
        value.filter(|value| !value.is_empty())
    }
}

struct Failure {
    status: c_int,
    message: String,
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Failure { status: OWN_FAILURE, message }
    }
}

/// Gives the status to exit with, unless the command died of a signal, which then ends us too.
pub fn run(options: &Options) -> c_int {
    try_run(options).unwrap_or_else(|failure| {
        say(failure.message);
        failure.status
    })
}

fn try_run(options: &Options) -> Result<c_int, Failure> {
    let name = &options.program;
    let path = program::find(name).ok_or_else(|| Failure {
        status: NOT_FOUND,
        message: format!("{name:?}: command not found"),
    })?;
    let mut command = prepare(options)?;
    let profiles = options.setting("PINFOLD_PROFILE").map(|file| {
        Profiles::prepare(Path::new(&file))
            .map_err(|error| format!("cannot write the profile {file:?}: {error}"))
    });
    let profiles = profiles.transpose()?;
    command.envs(profiles.iter().map(|profiles| ("PINFOLD_PROFILE", &profiles.path)));
    let obstacle = program::obstacle(&path).inspect(|obstacle| say(obstacle));
    if options.exec {
        return Err(cannot_start(name, &command.exec()));
    }

    let stats = options.setting("PINFOLD_STATS").and_then(|value| parse_switch(value.to_str()?));
    // Without totals the processes still run, and each prints a summary of its own if asked.
    let totals = Totals::create().ok();
    if let Some(totals) = &totals {
        command.env(ledger::VARIABLE, totals.path());
    }
    let status = supervise::wait_for(command).map_err(|error| cannot_start(name, &error))?;
    let was_used = totals.as_ref().is_none_or(|it| it.ledger().processes.load(Relaxed) > 0);
    if let Some(totals) = totals {
        if !was_used {
            if obstacle.is_none() {
                say(never_used(options));
            }
        } else if stats == Some(true) {
            totals.ledger().to_string().lines().for_each(say);
        }
    }
    match profiles.filter(|_| was_used).map_or(Ok(()), |profiles| finish(&profiles)) {
        Err(message) if status.success() => return Err(message.into()),
        Err(message) => say(message),
        Ok(()) => {}
    }
    Ok(supervise::mirror(status))
}

fn finish(profiles: &Profiles) -> Result<(), String> {
    match &profiles.finish()?[..] {
        [] => {
            return Err(format!("no process wrote a profile, so {:?} is as it was", profiles.path));
        }
        [_] => {}
        [first, second, others @ ..] => say(format!(
            "{first:?} is the profile of the process that allocated most; the next is {second:?}, \
             of {} in all",
            others.len() + 2
        )),
    }
    Ok(())
}

fn prepare(options: &Options) -> Result<Command, String> {
    let mut command = Command::new(&options.program);
    command.args(&options.arguments).envs(&options.settings);
    libraries::preload(&mut command, options.malloc)?;
    // Even when it names no file, this tells each process to add to the trace, not replace it.
    command.env(ledger::VARIABLE, "1");
    if let Some(trace) = options.setting("PINFOLD_TRACE") {
        let path = start_trace(Path::new(&trace))
            .map_err(|error| format!("cannot write the trace to {trace:?}: {error}"))?;
        command.env("PINFOLD_TRACE", path);
        // For the report's allocation sites.
        if options.setting("PINFOLD_PROFILE_EVERY").is_none() {
            command.env("PINFOLD_PROFILE_EVERY", PROFILE_EVERY.to_string());
        }
    }
    // std resets SIGPIPE in a child, but the command must find it as we did.
    let on_broken_pipe = supervise::disposition(libc::SIGPIPE);
    supervise::restore_in_child(&mut command, libc::SIGPIPE, on_broken_pipe);
    Ok(command)
}

/// Empties the file, and gives a path that still leads to it after a `chdir`.
fn start_trace(path: &Path) -> io::Result<PathBuf> {
    if fs::metadata(path).is_ok_and(|file| !file.is_file()) {
        return Err(io::Error::other("it is not a regular file"));
    }
    File::create(path)?;
    path::absolute(path)
}

fn cannot_start(name: &OsStr, error: &io::Error) -> Failure {
    let (status, reason) = match error.kind() {
        // The file itself was found a moment ago.
        io::ErrorKind::NotFound => (NOT_FOUND, "its interpreter is missing".to_owned()),
        _ => (CANNOT_RUN, error.to_string()),
    };
    Failure { status, message: format!("cannot run {name:?}: {reason}") }
}

fn never_used(options: &Options) -> String {
    let advice = match options.malloc {
        false => "it made no call to libgc or libpinfold (--malloc replaces malloc)",
        true => "it made no call to the C library's malloc",
    };
    format!("{:?} never used the collector: {advice}", options.program)
}
