//! The report: one page, with no script and nothing to fetch.

use super::chart::Unit;
use super::html::{Table, escape, panel};
use super::panels::Panels;
use super::trace::{Process, Trace};

/// The busiest processes get charts, and the next busiest a row each.
const PROCESSES_CHARTED: usize = 4;
const PROCESSES_LISTED: usize = 50;

fn paused(process: &Process) -> f64 {
    process.collections.iter().map(|collection| collection.pause).sum()
}

pub fn render(trace: &Trace) -> String {
    let mut processes: Vec<_> = (trace.processes.iter())
        .map(|(pid, process)| (format!("{} (process {pid})", process.name), process))
        .collect();
    processes.sort_by_cached_key(|(_, process)| std::cmp::Reverse(paused(process).to_bits()));

    let mut body = notices(trace);
    for (title, process) in processes.iter().take(PROCESSES_CHARTED) {
        body += &format!("<h2>{}</h2>\n{}", escape(title), Panels::new(trace, process).render());
    }
    if processes.len() > PROCESSES_CHARTED {
        body += &overview(&processes);
    }
    let subject = processes.first().map_or("empty trace", |(_, process)| &process.name);
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" \
         content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>pinfold report: {}</title>\n<style>\n{}</style></head>\n\
         <body><h1>pinfold report</h1>\n{body}</body></html>\n",
        escape(subject),
        include_str!("page.css"),
    )
}

fn notices(trace: &Trace) -> String {
    let damaged = format!("Damaged events that were left out: {}.", trace.damaged);
    let notices = [
        (trace.cut_short, "The trace has no end: the program was cut short, or is still running."),
        (trace.damaged > 0, damaged.as_str()),
        (trace.processes.is_empty(), "The trace records no process."),
    ];
    let shown = notices.iter().filter(|(applies, _)| *applies);
    shown.map(|(_, text)| format!("<p class=\"notice\">{text}</p>\n")).collect()
}

fn overview(processes: &[(String, &Process)]) -> String {
    let all: f64 = processes.iter().map(|(_, process)| paused(process)).sum();
    let mut table = Table::new(&["process", "collections", "paused"]);
    for (title, process) in processes.iter().take(PROCESSES_LISTED) {
        let count = Unit::Count.show(process.collections.len() as f64);
        let paused = paused(process);
        table.row(paused / all, &[title, &count, &Unit::Microseconds.show(paused)]);
    }
    let caption = format!("The trace holds {}. These paused longest.", processes.len());
    panel("Processes", &caption, &table.finish())
}
