//! A file of lines that is rotated at a size.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

pub struct LineFile {
    pub path: PathBuf,
    /// The file is rotated to `<path>.1` once it is this large.
    max_bytes: u64,
    /// How many rotated files are kept.
    keep: u32,
    out: BufWriter<Box<dyn Write + Send>>,
    size: u64,
}

impl LineFile {
    pub fn open(path: &Path, max_bytes: u64, keep: u32) -> io::Result<Self> {
        let mut file = OpenOptions::new().create(true).read(true).append(true).mode(0o640).open(path)?;
        let (size, mut last) = (file.metadata()?.len(), [b'\n']);
        // A line cut short by a crash must not take the next one with it.
        if size > 0 && File::read_exact_at(&file, &mut last, size - 1).is_ok() && last != [b'\n'] {
            file.write_all(b"\n")?;
        }
        Ok(Self { path: path.to_owned(), max_bytes, keep, out: BufWriter::new(Box::new(file)), size })
    }

    #[cfg(test)]
    pub(super) fn over(out: impl Write + Send + 'static) -> Self {
        Self {
            path: PathBuf::new(),
            max_bytes: u64::MAX,
            keep: 0,
            out: BufWriter::new(Box::new(out)),
            size: 0,
        }
    }

    pub fn write(&mut self, entry: &impl serde::Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(entry)?;
        line.push(b'\n');
        if self.size > 0 && self.size + line.len() as u64 > self.max_bytes {
            self.rotate()?;
        }
        self.size += line.len() as u64;
        self.out.write_all(&line)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }

    fn rotate(&mut self) -> io::Result<()> {
        self.out.flush()?;
        let numbered = |number: u32| {
            if number == 0 { self.path.clone() } else { self.path.with_added_extension(number.to_string()) }
        };
        let tolerate_absence =
            |error: io::Error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) };
        fs::remove_file(numbered(self.keep)).or_else(tolerate_absence)?;
        for number in (0..self.keep).rev() {
            fs::rename(numbered(number), numbered(number + 1)).or_else(tolerate_absence)?;
        }
        *self = Self::open(&self.path, self.max_bytes, self.keep)?;
        Ok(())
    }
}
