//! Tells the tier's own files from whatever else is in its directory, which may be a mount point.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use super::frame::MAGIC;

pub const SAVED: &str = "saved";

/// The regular files that are named as ours are, each with its id if it is an entry's.
pub fn list(directory: &Path) -> io::Result<Vec<(Option<u64>, PathBuf)>> {
    let ours = |entry: fs::DirEntry| {
        entry.file_type().ok().filter(fs::FileType::is_file)?;
        let name = entry.file_name().into_string().ok()?;
        let id = u64::from_str_radix(&name, 16).ok();
        let id = id.filter(|id| id >> 60 == 1 && format!("{id:016x}") == name);
        (id.is_some() || name == SAVED).then(|| (id, entry.path()))
    };
    let entries = fs::read_dir(directory)?.map_while(Result::ok);
    Ok(entries.filter_map(ours).collect())
}

/// Unlinks a file that begins as ours do, in any format. An error comes with the size of the file.
pub fn remove_if_ours(path: &Path) -> Result<(), (u64, io::Error)> {
    let mut start = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAGIC.len() as u64).read_to_end(&mut start));
    // No file is synced, so a crash can leave one short, empty or full of zeroes.
    let is_ours = MAGIC.starts_with(&start) || start.iter().all(|&byte| byte == 0);
    match read.and_then(|_| is_ours.then(|| fs::remove_file(path)).transpose()) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            let bytes = path.metadata().map_or(0, |file| file.len());
            let named = format!("\"{}\": {error}", path.display());
            Err((bytes, io::Error::new(error.kind(), named)))
        }
        _ => Ok(()),
    }
}
