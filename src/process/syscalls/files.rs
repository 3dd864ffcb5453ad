//! Files by name. There is one folder, which is both `/` and `.`, and nothing in it can be changed.

use super::call::{Answer, Call, Errno, Failure};
use crate::process::files::{File, Open};
use crate::process::space::AddressSpace;

/// `AT_FDCWD`.
pub const CURRENT_FOLDER: u64 = -100_i64 as u64;
const MAX_PATH_BYTES: usize = 256;

enum Found {
    Folder,
    File(File),
    /// But the folder that would have it is there.
    Nothing,
}

fn read_byte(call: &mut Call, address: u64) -> Result<u8, Failure> {
    let mut byte = [0];
    call.process.space.read(address, &mut byte)?;
    Ok(byte[0])
}

fn look_up(call: &mut Call, folder: u64, mut address: u64) -> Result<Found, Failure> {
    let mut path = heapless::Vec::<u8, MAX_PATH_BYTES>::new();
    while let byte @ 1.. = read_byte(call, address)? {
        path.push(byte).map_err(|_| Errno::NameTooLong)?;
        address += 1;
    }
    if *path.first().ok_or(Errno::NoSuchFile)? != b'/' && folder as u32 != CURRENT_FOLDER as u32 {
        call.open(folder)?;
        return Err(Errno::NotFolder.into());
    }
    let mut names = path.split(|&byte| byte == b'/');
    let Some(name) = names.find(|name| !matches!(*name, b"" | b"." | b"..")) else {
        return Ok(Found::Folder);
    };
    match (File::named(name), names.next()) {
        (Some(file), None) => Ok(Found::File(file)),
        (None, None) => Ok(Found::Nothing),
        (Some(_), Some(_)) => Err(Errno::NotFolder.into()),
        (None, Some(_)) => Err(Errno::NoSuchFile.into()),
    }
}

pub fn openat(call: &mut Call, folder: u64, path: u64, flags: u64) -> Answer {
    const WRITE_OR_TRUNCATE: u64 = 0x203;
    const CREATE: u64 = 0x40;
    const CREATE_NEW: u64 = CREATE | 0x80;
    const FOLDER: u64 = 0x1_0000;
    let errno = match look_up(call, folder, path)? {
        Found::Nothing if flags & CREATE == 0 => Errno::NoSuchFile,
        Found::Nothing => Errno::ReadOnly,
        _ if flags & CREATE_NEW == CREATE_NEW => Errno::Exists,
        Found::Folder => Errno::NoAccess,
        Found::File(_) if flags & FOLDER != 0 => Errno::NotFolder,
        Found::File(_) if flags & WRITE_OR_TRUNCATE != 0 => Errno::ReadOnly,
        Found::File(file) => {
            return Ok(call.process.files.open(file)?.ok_or(Errno::TooManyFiles)?);
        }
    };
    Err(errno.into())
}

pub fn close(call: &mut Call, descriptor: u64) -> Answer {
    call.process.files.close(descriptor).ok_or(Errno::BadFile)?;
    Ok(0)
}

pub fn fstat(call: &mut Call, descriptor: u64, result: u64) -> Answer {
    let found = match call.open(descriptor)? {
        Open::File(file, _) => Some(Found::File(file)),
        Open::Console => None,
    };
    describe(&mut call.process.space, found, result)
}

pub fn fstatat(call: &mut Call, folder: u64, path: u64, result: u64, flags: u64) -> Answer {
    const EMPTY_PATH: u64 = 0x1000;
    if flags & EMPTY_PATH != 0 && (path == 0 || read_byte(call, path)? == 0) {
        return fstat(call, folder, result);
    }
    let found = look_up(call, folder, path)?;
    describe(&mut call.process.space, Some(found), result)
}

/// Writes a `struct stat`. `None` is the console, which passes for the serial port that it is.
fn describe(space: &mut AddressSpace, found: Option<Found>, result: u64) -> Answer {
    let [inode, mode, device, bytes] = match found {
        None => [1, 0o020_620, 0x440, 0],
        Some(Found::Folder) => [2, 0o040_111, 0, 0],
        Some(Found::File(file)) => [3 + file.number as u64, 0o100_555, 0, file.bytes.len() as u64],
        Some(Found::Nothing) => return Err(Errno::NoSuchFile.into()),
    };
    let mut words = [0; 18];
    words[..9].copy_from_slice(&[1, inode, 1, mode, 0, device, bytes, 4096, bytes.div_ceil(512)]);
    space.write_words(result, words)?;
    Ok(0)
}

pub fn faccessat(call: &mut Call, folder: u64, path: u64, mode: u64) -> Answer {
    const WRITE: u64 = 2;
    match look_up(call, folder, path)? {
        Found::Nothing => Err(Errno::NoSuchFile.into()),
        _ if mode & WRITE != 0 => Err(Errno::ReadOnly.into()),
        _ => Ok(0),
    }
}

/// Nothing is a link.
pub fn readlinkat(call: &mut Call, folder: u64, path: u64) -> Answer {
    faccessat(call, folder, path, 0)?;
    Err(Errno::Invalid.into())
}

pub fn getcwd(space: &mut AddressSpace, result: u64, room: u64) -> Answer {
    if room < 2 {
        return Err(Errno::OutOfRange.into());
    }
    space.write(result, b"/\0")?;
    Ok(2)
}

pub fn fcntl(call: &mut Call, descriptor: u64, command: u64, lock: u64) -> Answer {
    const GET_FLAGS: u32 = 3;
    const GET_LOCK: u32 = 5;
    const SET_LOCK: u32 = 6;
    const WAIT_FOR_LOCK: u32 = 7;
    const READ_AND_WRITE: u64 = 2;
    const UNLOCKED: u16 = 2;
    match (command as u32, call.open(descriptor)?) {
        (GET_FLAGS, Open::Console) => return Ok(READ_AND_WRITE),
        // Getting and setting `FD_CLOEXEC`, which matters only to `exec`.
        (1 | 2 | GET_FLAGS, _) => {}
        // A file that nobody writes is always free to be locked.
        (GET_LOCK, _) => call.process.space.write(lock, &UNLOCKED.to_le_bytes())?,
        (SET_LOCK | WAIT_FOR_LOCK, _) => _ = read_byte(call, lock)?,
        _ => return Err(Failure::Missing(" with that command")),
    }
    Ok(0)
}
