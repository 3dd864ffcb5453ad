//! Standard output and standard error, which are both the console.

use super::call::{Answer, Errno, read_two_words};
use crate::console::{self, Writer};
use crate::process::regions::Protection;
use crate::process::space::{AccessError, AddressSpace};

/// A call writes no more, since other processes wait meanwhile. C libraries go on with the rest.
const MOST_BYTES: u64 = 1 << 20;
const MOST_PIECES: u64 = 1024;

fn ensure_console(file: u64) -> Result<(), Errno> {
    if matches!(file as u32, 1 | 2) { Ok(()) } else { Err(Errno::BadFile) }
}

pub fn write(space: &AddressSpace, file: u64, address: u64, bytes: u64) -> Answer {
    ensure_console(file)?;
    write_pieces(space, 1, |_| Ok([address, bytes]))
}

pub fn writev(space: &AddressSpace, file: u64, pieces: u64, count: u64) -> Answer {
    ensure_console(file)?;
    if count > MOST_PIECES {
        return Err(Errno::Invalid.into());
    }
    write_pieces(space, count, |index| read_two_words(space, pieces.saturating_add(16 * index)))
}

/// `piece` gives the address and the length of each. If any is bad, nothing is written.
fn write_pieces(
    space: &AddressSpace,
    count: u64,
    piece: impl Fn(u64) -> Result<[u64; 2], AccessError>,
) -> Answer {
    let mut left = MOST_BYTES;
    for index in 0..count {
        let [address, bytes] = piece(index)?;
        space.check_access(address, bytes.min(left), Protection::READ)?;
        left = left.saturating_sub(bytes);
    }
    // With one writer for all pieces, another process cannot come between those of a short line.
    let (mut writer, mut written) = (Writer::default(), 0);
    for index in 0..count {
        let [address, bytes] = piece(index)?;
        written += show(space, address, bytes.min(MOST_BYTES - written), &mut writer)?;
    }
    Ok(written)
}

/// After Ctrl-C the rest is dropped, since the process is about to end.
fn show(space: &AddressSpace, address: u64, bytes: u64, writer: &mut Writer) -> Answer {
    let mut buffer = [0; 256];
    for offset in (0..bytes).step_by(buffer.len()) {
        if console::has_control_c() {
            break;
        }
        let part = &mut buffer[..(bytes - offset).min(256) as usize];
        space.read(address + offset, part)?;
        writer.write(part);
    }
    Ok(bytes)
}

/// musl asks for the window's size to learn whether it should buffer by lines.
pub fn ioctl(space: &mut AddressSpace, file: u64, request: u64, result: u64) -> Answer {
    const GET_WINDOW_SIZE: u32 = 0x5413;
    if request as u32 != GET_WINDOW_SIZE {
        return Err(Errno::NoSuchCall.into());
    }
    ensure_console(file)?;
    space.write(result, [25, 80, 0, 0].map(u16::to_le_bytes).as_flattened())?;
    Ok(0)
}
