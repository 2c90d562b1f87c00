//! The `GC_*` environment variables. They are read at `GC_init` and not when the library is
//! loaded, because programs such as LilyPond set them for themselves.

use std::env;
use std::fs::OpenOptions;
use std::os::fd::IntoRawFd;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::{messages, settings};
use crate::os::cpu::OwnFloats;
use crate::os::print::say;
use crate::settings::parse_size;

const RETRIES_UNDER_A_LIMIT: usize = 2;

pub static NO_INCREMENTAL: AtomicBool = AtomicBool::new(false);
pub static PRINT_STATS: AtomicBool = AtomicBool::new(false);
pub static DUMP_REGULARLY: AtomicBool = AtomicBool::new(false);
pub static IGNORE_GCJ_DESCRIPTORS: AtomicBool = AtomicBool::new(false);

/// As on Boehm, most switches are on when they are set at all, even to nothing or to 0.
fn is_set(name: &str) -> bool {
    env::var_os(name).is_some()
}

/// For the few that 0 turns off.
fn read_switch(name: &str) -> Option<bool> {
    env::var_os(name).map(|value| value != "0")
}

fn read_number(name: &str, setting: &AtomicUsize, parse: fn(&str) -> Option<usize>, wanted: &str) {
    let Some(value) = env::var_os(name).filter(|value| !value.is_empty()) else { return };
    match value.to_str().and_then(parse) {
        Some(number) => setting.store(number, Relaxed),
        None => say!("ignoring {name}={value:?}: expected {wanted}"),
    }
}

fn read_size(name: &str, setting: &AtomicUsize) {
    let parse = |text: &str| OwnFloats::during(|| parse_size(text));
    read_number(name, setting, parse, "a size, such as 512M");
}

fn read_count(name: &str, setting: &AtomicUsize) {
    let parse = |text: &str| text.trim().parse().ok().filter(|&count| count > 0);
    read_number(name, setting, parse, "a whole number of 1 or more");
}

fn open_log() {
    let Some(path) = env::var_os("GC_LOG_FILE").filter(|path| !path.is_empty()) else { return };
    match OpenOptions::new().append(true).create(true).open(&path) {
        Ok(file) => {
            let only_log = read_switch("GC_ONLY_LOG_TO_FILE") == Some(true);
            messages::redirect(file.into_raw_fd(), only_log);
        }
        Err(error) => say!("ignoring GC_LOG_FILE={path:?}: {error}"),
    }
}

pub fn read() {
    // A setuid program's user must not choose a file for it to write.
    // SAFETY: no preconditions.
    if unsafe { libc::getauxval(libc::AT_SECURE) } != 0 {
        return;
    }
    read_size("GC_INITIAL_HEAP_SIZE", &settings::MIN_HEAP);
    read_size("GC_MAXIMUM_HEAP_SIZE", &settings::MAX_HEAP);
    if is_set("GC_MAXIMUM_HEAP_SIZE") && settings::GC_max_retries.load(Relaxed) == 0 {
        settings::GC_max_retries.store(RETRIES_UNDER_A_LIMIT, Relaxed);
    }
    read_count("GC_FREE_SPACE_DIVISOR", &settings::GC_free_space_divisor);
    read_count("GC_PAUSE_TIME_TARGET", &settings::GC_time_limit);
    if settings::MARKERS.load(Relaxed) == 0 {
        read_count("GC_NPROCS", &settings::MARKERS);
    }
    read_count("GC_MARKERS", &settings::MARKERS);
    let full_frequency = AtomicUsize::new(settings::GC_full_freq.load(Relaxed) as usize);
    read_count("GC_FULL_FREQUENCY", &full_frequency);
    settings::GC_full_freq.store(full_frequency.into_inner() as i32, Relaxed);

    NO_INCREMENTAL.store(is_set("GC_DISABLE_INCREMENTAL"), Relaxed);
    PRINT_STATS.store(is_set("GC_PRINT_STATS") || is_set("GC_PRINT_VERBOSE_STATS"), Relaxed);
    DUMP_REGULARLY.store(is_set("GC_DUMP_REGULARLY"), Relaxed);
    IGNORE_GCJ_DESCRIPTORS.store(is_set("GC_IGNORE_GCJ_INFO"), Relaxed);
    for (name, switch) in [
        ("GC_ALL_INTERIOR_POINTERS", &settings::GC_all_interior_pointers),
        ("GC_DONT_GC", &settings::GC_dont_gc),
        ("GC_ENABLE_INCREMENTAL", &settings::INCREMENTAL),
        ("GC_FIND_LEAK", &settings::GC_find_leak),
        ("GC_USE_ENTIRE_HEAP", &settings::GC_use_entire_heap),
    ] {
        switch.fetch_max(is_set(name).into(), Relaxed);
    }
    if let Some(on) = read_switch("GC_FORCE_UNMAP_ON_GCOLLECT") {
        settings::FORCE_UNMAP.store(on.into(), Relaxed);
    }
    if NO_INCREMENTAL.load(Relaxed) {
        settings::INCREMENTAL.store(0, Relaxed);
    }
    open_log();
}
