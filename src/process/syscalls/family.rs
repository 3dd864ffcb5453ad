//! Making children, and waiting for them.

use super::call::{Answer, Call, Errno, Failure, Stop};
use crate::process::table::{Ending, NoChild};

pub fn fork(call: &mut Call) -> Answer {
    if call.table.lock().is_full() {
        return Err(Errno::TryAgain.into());
    }
    let mut child = call.process.fork()?;
    child.context.registers.rax = 0;
    // Another CPU may have taken the last place since. The child then goes, once the lock has.
    let added = call.table.lock().add(Some(call.pid), child);
    Ok(added.map_err(|_| Errno::TryAgain)?.into())
}

pub fn getppid(call: &Call) -> u64 {
    call.table.lock().parent_of(call.pid).into()
}

pub fn wait4(call: &mut Call, pid: u64, status: u64, options: u64, usage: u64) -> Answer {
    const NO_HANG: u32 = 1;
    /// With those for stopped and continued children and for threads, of which there are none.
    const KNOWN_OPTIONS: u32 = NO_HANG | 2 | 8 | 0x6000_0000;
    const USAGE_BYTES: usize = 144;
    let (options, space) = (options as u32, &mut call.process.space);
    if options & !KNOWN_OPTIONS != 0 {
        return Err(Errno::Invalid.into());
    }
    // All processes are in one group.
    let wanted = match pid as i32 {
        -1 | 0 => None,
        pid => Some(pid as u32),
    };
    // Both are made writable first, so that no child is reaped whose status cannot be told.
    let mut old_status = [0; 4];
    if status != 0 {
        space.read(status, &mut old_status)?;
        space.write(status, &old_status)?;
    }
    if usage != 0 {
        space.write(usage, &[0; USAGE_BYTES])?;
    }

    let waits = options & NO_HANG == 0;
    let reaped = call.table.lock().reap(call.pid, wanted, waits);
    let Some((child, ending)) = reaped.map_err(|NoChild| Errno::NoChild)? else {
        return if waits { Err(Failure::RepeatAfter(Stop::Yield)) } else { Ok(0) };
    };
    let word = match ending {
        Ending::Exit(status) => u32::from(status) << 8,
        Ending::Signal(signal) => signal as u32,
    };
    if status != 0 {
        space.write(status, &word.to_le_bytes())?;
    }
    Ok(child.into())
}
