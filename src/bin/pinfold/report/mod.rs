//! `pinfold report`: from a trace to a page.

mod chart;
mod findings;
mod html;
mod json;
mod page;
mod panels;
mod pauses;
mod sites;
mod trace;

pub use sites::demangled;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// The page for the trace in `bytes`, or what to say after the name of a file that holds none.
pub fn render(bytes: &[u8]) -> Result<String, String> {
    trace::read(bytes).map(|trace| page::render(&trace)).map_err(|error| error.to_string())
}

/// Writes the page for the trace at `input` to `output`, where `-` is standard output.
pub fn write(input: &Path, output: &Path) -> Result<(), String> {
    let bytes = load(input).map_err(|error| format!("cannot read {input:?}: {error}"))?;
    let page = render(&bytes).map_err(|reason| format!("{input:?} {reason}"))?;
    let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    let written = if output == Path::new("-") {
        io::stdout().write_all(page.as_bytes())
    } else if identity(input) == identity(output) {
        return Err(format!("{output:?} is the trace itself; give -o another name"));
    } else {
        fs::write(output, page)
    };
    written.map_err(|error| format!("cannot write {output:?}: {error}"))
}

pub fn load(path: &Path) -> io::Result<Box<dyn Deref<Target = [u8]>>> {
    let mut file = File::open(path)?;
    // SAFETY: a program that is still tracing only appends, or blanks the closing bracket, and
    // the reader accepts any bytes. Truncation by a new run ends this process with SIGBUS.
    match unsafe { memmap2::Mmap::map(&file) } {
        Ok(mapping) => Ok(Box::new(mapping)),
        // A pipe, as in `pinfold report <(zcat trace.json.gz)`.
        Err(_) => {
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes)?;
            Ok(Box::new(bytes))
        }
    }
}
