//! How `pinfold snapshot` asks a process for a snapshot. The command shares this file.
//!
//! The mailbox follows the ledger in the file that all the processes of a run have mapped. An asker
//! locks the file, takes back any request that is left, writes the path, and then the request. The
//! process that it names takes the request, and leaves an answer with the same ticket (MAIL).

#![allow(dead_code, reason = "the library and the command each use their own side")]

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

pub const LONGEST_PATH: usize = 4095;
const LONGEST_REASON: usize = 255;

/// All zeroes are an empty one.
#[repr(C)]
pub struct Mailbox {
    /// The id of the `pinfold run` that made it.
    pub supervisor: AtomicU32,
    last_ticket: AtomicU32,
    /// A ticket above a process's id, or zero.
    request: AtomicU64,
    answered: AtomicU32,
    /// Each ends at its first zero. The reason is empty after a success.
    path: [AtomicU8; LONGEST_PATH + 1],
    reason: [AtomicU8; LONGEST_REASON + 1],
}

fn store(cells: &[AtomicU8], text: &[u8]) {
    let text = text.iter().take(cells.len() - 1).chain(&[0]);
    cells.iter().zip(text).for_each(|(cell, &byte)| cell.store(byte, Relaxed));
}

fn load(cells: &[AtomicU8]) -> Vec<u8> {
    cells.iter().map(|cell| cell.load(Relaxed)).take_while(|&byte| byte != 0).collect()
}

impl Mailbox {
    /// Gives the ticket.
    pub fn ask(&self, process: u32, path: &[u8]) -> u32 {
        self.withdraw();
        let ticket = self.last_ticket.fetch_add(1, Relaxed).wrapping_add(1);
        store(&self.path, path);
        self.request.store(u64::from(ticket) << 32 | u64::from(process), Release);
        ticket
    }

    /// Whoever has taken the request has read its path by now.
    pub fn withdraw(&self) {
        self.request.swap(0, SeqCst);
    }

    /// Whether a request has not been taken yet.
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.request.load(Relaxed) != 0
    }

    /// The ticket and the path, if there is a request for `process`. Only one caller gets them.
    pub fn take(&self, process: u32) -> Option<(u32, Vec<u8>)> {
        let request = Some(self.request.load(Acquire)).filter(|&it| it as u32 == process)?;
        let path = load(&self.path);
        self.request.compare_exchange(request, 0, SeqCst, Relaxed).ok()?;
        Some(((request >> 32) as u32, path))
    }

    /// Nobody waits for it if there has been another request since.
    pub fn answer(&self, ticket: u32, reason: &str) {
        if self.last_ticket.load(Relaxed) == ticket {
            store(&self.reason, reason.as_bytes());
            self.answered.store(ticket, Release);
        }
    }

    pub fn outcome(&self, ticket: u32) -> Option<Result<(), String>> {
        (self.answered.load(Acquire) == ticket).then(|| match load(&self.reason) {
            reason if reason.is_empty() => Ok(()),
            reason => Err(String::from_utf8_lossy(&reason).into_owned()),
        })
    }
}
