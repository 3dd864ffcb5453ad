//! The `pages` commands.

use cleave_mm::{FRAME_BYTES, FrameState, Frames, NodeId, PageError, PhysAddr, Request, Zone};
use spin::Mutex;

use super::arguments::{self, Arguments};
use super::owned::Owned;
use super::reply::{Hex, Outcome, Text, fail, ok};
use crate::machine::platform::Kernel;
use crate::memory::pages;
use crate::println;

/// Only the shell uses this, so the lock need not mask interrupts.
static CHUNKS: Mutex<Owned<Frames<'static, Kernel>>> = Mutex::new(Owned::new());

pub fn alloc(mut arguments: Arguments) -> Outcome {
    let mut request = Request::bytes(arguments.number()? as usize);
    while let Some(word) = arguments.words.next() {
        request = match (word, word.strip_prefix("node=")) {
            ("dma", _) => request.within(Zone::Dma),
            ("dma32", _) => request.within(Zone::Dma32),
            ("partial", _) => request.partial(),
            (_, Some(number)) => {
                let node = NodeId::new(arguments::number(number)? as usize);
                request.on_node(node.ok_or(PageError::NoSuchNode)?)
            }
            _ => return Err(arguments.usage()),
        };
    }
    let mut chunks = CHUNKS.lock();
    let chunk = chunks.add(|| Ok(pages().allocate(request)?))?;
    ok!(addr = Hex(start(chunk)), size = chunk.range().bytes(), node = chunk.node().index())
}

/// Takes the size that was asked for as well as the size that was granted.
pub fn free(arguments: Arguments) -> Outcome {
    let [address, size] = arguments.numbers()?;
    let mut chunks = CHUNKS.lock();
    let chunk = chunks.find(|chunk| start(chunk) == address).ok_or_else(|| not_ours(address))?;
    let bytes = chunk.range().bytes() as u64;
    if size == 0 || size.max(FRAME_BYTES as u64).checked_next_power_of_two() != Some(bytes) {
        return Err(fail!("wrong size: the chunk at {address:#x} has {bytes} bytes"));
    }
    chunks.remove(|chunk| start(chunk) == address);
    ok!()
}

pub fn disable(arguments: Arguments) -> Outcome {
    let [address, size] = arguments.numbers()?;
    pages().disable(PhysAddr(address), size as usize);
    ok!()
}

pub fn enable(arguments: Arguments) -> Outcome {
    let [address, size] = arguments.numbers()?;
    pages().enable(PhysAddr(address), size as usize)?;
    ok!()
}

pub fn query(arguments: Arguments) -> Outcome {
    let [address] = arguments.numbers()?;
    let state = pages().query(PhysAddr(address));
    let description = match state {
        FrameState::NotRam => "not RAM",
        FrameState::Reserved => "reserved; `map` says for what",
        FrameState::Free => "free",
        FrameState::InUse => "in use",
        FrameState::DisabledInUse => "in use, and disabled once it is freed",
        _ => "disabled",
    };
    println!("{address:#x} is {description}");
    ok!(enabled = u8::from(state.is_enabled()), allocated = u8::from(state.is_allocated()))
}

/// A frame that is disabled meanwhile stays in use until its free, so it counts.
pub fn owned_frames() -> usize {
    CHUNKS.lock().iter().map(|chunk| chunk.range().count()).sum()
}

fn start(chunk: &Frames<Kernel>) -> u64 {
    chunk.range().start().address().0
}

fn not_ours(address: u64) -> Text {
    if !address.is_multiple_of(FRAME_BYTES as u64) {
        return PageError::NotAligned.into();
    }
    match pages().query(PhysAddr(address)) {
        FrameState::NotRam => PageError::NotRam(PhysAddr(address)).into(),
        _ => fail!("{address:#x} is not allocated by the shell"),
    }
}
