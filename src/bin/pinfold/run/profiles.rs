//! `--profile FILE`: each process leaves `FILE.PID`, and these are finished once the command ends.
//!
//! The library may not call `malloc`, so it neither compresses a profile nor demangles its names.
//! pprof reads it all the same, which covers a process that outlives the command.

use crate::report::demangled;
use flate2::{Compression, write::GzEncoder};
use quick_protobuf::{BytesReader, Writer};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{self, Path, PathBuf};

// Fields of pprof's `Profile`, then of its `Sample` and its `Function`.
const SAMPLE: u32 = 2;
const FUNCTION: u32 = 5;
const STRING_TABLE: u32 = 6;
const VALUES: u32 = 2;
const NAME: u32 = 2;
const LINKER_NAME: u32 = 3;
/// Among a sample's values.
const ALLOC_SPACE: usize = 1;

/// A file, with when it was last written.
type Version = (PathBuf, i64, i64);

pub struct Profiles {
    pub path: PathBuf,
    /// What earlier runs have left.
    earlier: BTreeSet<Version>,
}

impl Profiles {
    /// Fails if the file could not be written, so that no run is wasted.
    pub fn prepare(path: &Path) -> io::Result<Profiles> {
        if path.as_os_str().as_bytes().ends_with(b"/")
            || fs::metadata(path).is_ok_and(|file| !file.is_file())
        {
            return Err(io::Error::other("it is not a regular file"));
        }
        // A link stays, and leads to the new file.
        let path = fs::canonicalize(path).or_else(|_| path::absolute(path))?;
        File::create(part_of(&path)).and_then(|_| fs::remove_file(part_of(&path)))?;
        Ok(Profiles { earlier: of_processes(&path)?, path })
    }

    /// The process that allocated most gets the name without an id. Gives the names of all.
    pub fn finish(&self) -> Result<Vec<PathBuf>, String> {
        let complaint = |path: &Path, error| format!("cannot write the profile {path:?}: {error}");
        let found = of_processes(&self.path).map_err(|error| complaint(&self.path, error))?;
        let mut finished = Vec::new();
        for (path, ..) in found.difference(&self.earlier) {
            finished
                .push((finish_one(path).map_err(|error| complaint(path, error))?, path.clone()));
        }
        finished.sort_by(|a, b| b.cmp(a));
        if let Some((_, largest)) = finished.first_mut() {
            fs::rename(&largest, &self.path).map_err(|error| complaint(&self.path, error))?;
            largest.clone_from(&self.path);
        }
        Ok(finished.into_iter().map(|(_, path)| path).collect())
    }
}

fn part_of(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(format!(".{}.part", std::process::id()));
    name.into()
}

/// The files that are named as `path` is, with a dot and a number after it.
fn of_processes(path: &Path) -> io::Result<BTreeSet<Version>> {
    let stem = [path.as_os_str().as_bytes(), b"."].concat();
    let version = |entry: io::Result<fs::DirEntry>| {
        let path = entry.ok()?.path();
        let id = path.as_os_str().as_bytes().strip_prefix(&stem[..])?;
        (!id.is_empty() && id.iter().all(u8::is_ascii_digit)).then_some(())?;
        let file = fs::metadata(&path).ok()?;
        Some((path, file.mtime(), file.mtime_nsec()))
    };
    Ok(fs::read_dir(path.parent().unwrap_or(path))?.filter_map(version).collect())
}

/// Replaces the file by its finished form, whole or not at all. Gives the bytes that it counts.
fn finish_one(path: &Path) -> io::Result<u64> {
    let (profile, allocated) = with_demangled_names(&fs::read(path)?)
        .map_err(|_| io::Error::other("it is not as the library writes one"))?;
    let part = part_of(path);
    let write = || {
        let mut encoder = GzEncoder::new(File::create(&part)?, Compression::default());
        encoder.write_all(&profile)?;
        encoder.finish()?.sync_all()?;
        fs::rename(&part, path)
    };
    write().inspect_err(|_| drop(fs::remove_file(&part)))?;
    Ok(allocated)
}

enum Field<'a> {
    Number(u64),
    Bytes(&'a [u8]),
}

fn decode(bytes: &[u8]) -> quick_protobuf::Result<Vec<(u32, Field<'_>)>> {
    let (mut reader, mut fields) = (BytesReader::from_bytes(bytes), Vec::new());
    while !reader.is_eof() {
        let tag = reader.next_tag(bytes)?;
        let field = match tag & 7 {
            0 => Field::Number(reader.read_varint64(bytes)?),
            2 => Field::Bytes(reader.read_bytes(bytes)?),
            other => return Err(quick_protobuf::Error::UnknownWireType(other as u8)),
        };
        fields.push((tag >> 3, field));
    }
    Ok(fields)
}

fn encode(into: &mut Vec<u8>, number: u32, field: &Field) -> quick_protobuf::Result<()> {
    let mut writer = Writer::new(into);
    match *field {
        Field::Number(value) => writer.write_with_tag(number << 3, |it| it.write_uint64(value)),
        Field::Bytes(bytes) => writer.write_with_tag(number << 3 | 2, |it| it.write_bytes(bytes)),
    }
}

fn allocated_by(sample: &[u8]) -> quick_protobuf::Result<u64> {
    let mut allocated = 0;
    for field in decode(sample)? {
        if let (VALUES, Field::Bytes(values)) = field {
            let mut reader = BytesReader::from_bytes(values);
            for _ in 0..=ALLOC_SPACE {
                allocated = reader.read_varint64(values)?;
            }
        }
    }
    Ok(allocated)
}

/// The profile with new names at the end of its strings, and the bytes that it counts.
fn with_demangled_names(profile: &[u8]) -> quick_protobuf::Result<(Vec<u8>, u64)> {
    let fields = decode(profile)?;
    let strings = fields.iter().filter_map(|field| match *field {
        (STRING_TABLE, Field::Bytes(text)) => Some(text),
        _ => None,
    });
    let strings: Vec<_> = strings.collect();
    let (mut out, mut added, mut allocated) = (Vec::new(), Vec::new(), 0u64);
    for (number, field) in &fields {
        match (*number, field) {
            (FUNCTION, Field::Bytes(function)) => {
                let (parts, mut renamed) = (decode(function)?, Vec::new());
                let mut name = parts.iter().find_map(|part| match *part {
                    (LINKER_NAME, Field::Number(index)) => demangled(strings.get(index as usize)?),
                    _ => None,
                });
                for (number, mut part) in parts {
                    if let Some(name) = name.take_if(|_| number == NAME) {
                        part = Field::Number((strings.len() + added.len()) as u64);
                        added.push(name);
                    }
                    encode(&mut renamed, number, &part)?;
                }
                encode(&mut out, FUNCTION, &Field::Bytes(&renamed))?;
                continue;
            }
            (SAMPLE, Field::Bytes(it)) => allocated = allocated.saturating_add(allocated_by(it)?),
            _ => {}
        }
        encode(&mut out, *number, field)?;
    }
    for name in added {
        encode(&mut out, STRING_TABLE, &Field::Bytes(name.as_bytes()))?;
    }
    Ok((out, allocated))
}
