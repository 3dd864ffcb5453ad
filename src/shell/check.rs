//! `check`: each allocator's own check, and then the sums that only the kernel can compare.

use super::arguments::Arguments;
use super::owners::Census;
use super::reply::{Outcome, Text, fail, ok};
use crate::{memory, println, process};

pub fn check(arguments: Arguments) -> Outcome {
    arguments.end()?;
    let frames = verify()?.frames;
    println!("the heap, the direct mappings and the page allocator pass their checks");
    println!("reserved, free, in-use and disabled frames add up to {}", frames.usable_frames);
    println!("the owners' frames add up to the {} that are in use", frames.in_use_frames);
    ok!()
}

/// Gives the first fault. Nothing else may be allocating.
pub fn verify() -> Result<Census, Text> {
    memory::check()?;
    let census = Census::take();

    let (map, frames) = (memory::map(), census.frames);
    let reserved: usize = map.reservations().map(|reservation| reservation.usable_frames).sum();
    let found = reserved + frames.free_frames + frames.in_use_frames + frames.disabled_frames;
    if found != map.usable_frames() {
        let usable = map.usable_frames();
        return Err(fail!("{found} frames are reserved, free, in use or disabled, of {usable}"));
    }

    let processes = census.owners.processes;
    if processes != 0 && !process::is_running() {
        return Err(fail!("no program is running, but processes still own frames: {processes}"));
    }

    match census.unowned_frames() {
        0 => Ok(census),
        lost @ 1.. => Err(fail!("frames in use that have no owner: {lost}; see `stats`")),
        extra => Err(fail!("frames that are owned twice, or owned and free: {}", -extra)),
    }
}
