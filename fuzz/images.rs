//! Any file as an image, with its checksums made right. Loading fails with a reason, or gives objects
//! that pass `PINFOLD_CHECK`, and that can be saved and loaded again.
#![no_main]

use pinfold::ffi::*;
use std::ffi::{CStr, CString, c_void};
use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

static OUTSIDE: [u64; 3] = [0; 3];

unsafe extern "C" fn trace_variant(object: *mut c_void, visitor: *mut gc_visitor) {
    // SAFETY: it has eight letters, and then a slot for each of its elements.
    unsafe {
        for (index, kind) in (1..=gc_array_length(object)).zip(*object.cast::<[u8; 8]>()) {
            match kind {
                b'p' => gc_visit(visitor, object.byte_add(8 * index)),
                b'v' => gc_visit_value(visitor, object.byte_add(8 * index)),
                _ => {}
            }
        }
    }
}

/// The types and names of c-tests/image/specimen.h, from which the seeds were saved.
fn define_specimen() {
    let outside = |index: usize| (&raw const OUTSIDE[index]).cast::<c_void>();
    let field = |kind, offset, count, cleared| gc_field { kind, offset, count, stride: 8, cleared };
    let pointers = |offset, count| field(PINFOLD_FIELD_POINTER, offset, count, 0);
    let values = |offset, count| field(PINFOLD_FIELD_VALUE, offset, count, 0);
    let faint = [
        field(PINFOLD_FIELD_WEAK, 0, 2, 0),
        field(PINFOLD_FIELD_WEAK, 16, 1, 1),
        field(PINFOLD_FIELD_WEAK, 24, 1, outside(0) as u64),
        field(PINFOLD_FIELD_WEAK_VALUE, 32, 1, 0),
        field(PINFOLD_FIELD_WEAK_VALUE, 40, 1, 7),
        field(PINFOLD_FIELD_WEAK_VALUE, 48, 1, 0),
    ];
    let types: [(&CStr, [usize; 3], u64, &[gc_field]); 9] = [
        (c"specimen", [272, 0, 8], 0, &[pointers(0, 25), values(200, 4)]),
        (c"struct table", [8, 16, 8], 0, &[values(8, 1), pointers(16, 1)]),
        (c"struct faint", [56, 0, 8], 0, &faint),
        (c"struct cursor", [40, 0, 8], 0, &[field(PINFOLD_FIELD_INTERIOR, 0, 4, 0)]),
        (c"struct aligned", [256, 0, 256], 0, &[pointers(0, 1)]),
        (c"frozen", [32, 0, 8], PINFOLD_IMMUTABLE, &[pointers(0, 2)]),
        (c"node", [32, 0, 8], 0, &[pointers(0, 2)]),
        (c"vector", [0, 8, 8], 0, &[pointers(0, 1)]),
        (c"bytes", [0, 1, 8], 0, &[]),
    ];
    // SAFETY: the lists are as long as is said, and a layout may be all zeroes.
    unsafe {
        assert_eq!(gc_define_values(7, [0, 2].as_ptr(), 2), 0);
        for (name, [size, element, alignment], flags, fields) in types {
            let (name, first, count) = (name.as_ptr(), fields.as_ptr(), fields.len());
            assert_ne!(gc_define_fields(name, size, element, alignment, flags, first, count), 0);
        }
        let variant = gc_layout {
            struct_size: size_of::<gc_layout>(),
            name: c"variant".as_ptr(),
            size: 8,
            element_size: 8,
            trace: Some(trace_variant),
            ..std::mem::zeroed()
        };
        assert_ne!(gc_define_layout(&variant), 0);
        assert_eq!(gc_image_name(c"twice".as_ptr(), outside(1)), 0);
        assert_eq!(gc_image_name(c"constant".as_ptr(), outside(2)), 0);
    }
}

/// Makes the head agree with the rest, as far as the size of the pages allows.
fn seal(image: &mut [u8]) {
    let Some((head, body)) = image.split_first_chunk_mut::<64>() else { return };
    let (words, _) = head.as_chunks_mut::<8>();
    let [pages, loose] = [2, 3].map(|index| u64::from_le_bytes(words[index]));
    let (objects, tables) = body.split_at(body.len().min(pages.saturating_add(loose) as usize));
    words[4] = tables.len().to_le_bytes();
    words[5] = u64::from(crc32fast::hash(objects)).to_le_bytes();
    words[6] = u64::from(crc32fast::hash(tables)).to_le_bytes();
    words[7] = u64::from(crc32fast::hash(words[..7].as_flattened())).to_le_bytes();
}

/// Null only with a reason, or for a null root.
fn load(path: &CStr) -> Result<*mut c_void, String> {
    // SAFETY: both are C strings.
    let (root, error) = unsafe { (gc_image_load(path.as_ptr()), CStr::from_ptr(gc_last_error())) };
    let error = error.to_string_lossy().into_owned();
    assert!(!error.chars().any(char::is_control));
    if root.is_null() && !error.is_empty() { Err(error) } else { Ok(root) }
}

/// A file in memory, and its path.
static INPUT: LazyLock<(File, CString)> = LazyLock::new(|| {
    // SAFETY: no other thread reads the environment yet, and the new descriptor is ours.
    let file = unsafe {
        std::env::set_var("PINFOLD_CHECK", "1");
        std::env::set_var("PINFOLD_MAX_HEAP", "256M");
        File::from_raw_fd(libc::memfd_create(c"image".as_ptr(), 0))
    };
    let path = CString::new(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap();
    define_specimen();
    // If the types were not the seeds' own, no input would get far.
    file.write_all_at(include_bytes!("seeds/images/small.image"), 0).unwrap();
    load(&path).unwrap();
    (file, path)
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let ((file, path), mut image) = (&*INPUT, bytes.to_vec());
    seal(&mut image);
    file.write_all_at(&image, 0).and_then(|()| file.set_len(image.len() as u64)).unwrap();
    let Ok(root) = load(path) else { return };
    // Both take far longer than loading, so only some inputs get them.
    let turn = crc32fast::hash(bytes);
    if turn.is_multiple_of(8) {
        gc_collect();
    }
    if turn.is_multiple_of(64) {
        let again = std::env::temp_dir().join(format!("pinfold-fuzz-{}", std::process::id()));
        let path = CString::new(again.to_str().unwrap()).unwrap();
        // SAFETY: it is a C string.
        assert_eq!(unsafe { gc_image_save(path.as_ptr(), root) }, 0);
        load(&path).unwrap();
        std::fs::remove_file(again).unwrap();
    }
    gc_keep_alive(root);
});
