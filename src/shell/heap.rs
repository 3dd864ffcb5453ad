//! `alloc`, `realloc`, `free` and `leak`.

use alloc::alloc::{self as heap, Layout};
use alloc::vec::Vec;

use spin::Mutex;

use super::arguments::Arguments;
use super::owned::Owned;
use super::reply::{Hex, Outcome, Text, fail, ok};

const DEFAULT_ALIGN: u64 = 8;

struct Block {
    address: u64,
    layout: Layout,
}

/// Only the shell uses this, so the lock need not mask interrupts.
static BLOCKS: Mutex<Owned<Block>> = Mutex::new(Owned::new());

pub fn alloc(mut arguments: Arguments) -> Outcome {
    let layout = layout(arguments.number()?, arguments.last_number_or(DEFAULT_ALIGN)?)?;
    let mut blocks = BLOCKS.lock();
    // SAFETY: the size is not 0.
    let block = blocks.add(|| Block::new(unsafe { heap::alloc(layout) }, layout))?;
    block.describe()
}

pub fn realloc(arguments: Arguments) -> Outcome {
    let [address, size] = arguments.numbers()?;
    let mut blocks = BLOCKS.lock();
    let block = blocks.find(|block| block.address == address).ok_or_else(|| not_ours(address))?;
    let layout = layout(size, block.layout.align() as u64)?;
    // SAFETY: the shell allocated the block with that layout, and the new one is valid.
    let start = unsafe { heap::realloc(address as *mut u8, block.layout, layout.size()) };
    *block = Block::new(start, layout)?;
    block.describe()
}

pub fn free(arguments: Arguments) -> Outcome {
    let [address] = arguments.numbers()?;
    let block = BLOCKS.lock().remove(|block| block.address == address);
    let block = block.ok_or_else(|| not_ours(address))?;
    // SAFETY: the shell allocated the block with this layout, and has now forgotten it.
    unsafe { heap::dealloc(address as *mut u8, block.layout) };
    ok!()
}

/// A deliberate bug, for a trace to find.
pub fn leak(arguments: Arguments) -> Outcome {
    let size = arguments.last_number_or(100)?;
    let mut buffer = Vec::<u8>::new();
    let reserved = buffer.try_reserve_exact(size as usize);
    reserved.map_err(|_| fail!("out of memory"))?;
    ok!(addr = Hex(buffer.leak().as_ptr() as u64), size = size)
}

impl Block {
    fn new(start: *mut u8, layout: Layout) -> Result<Self, Text> {
        if start.is_null() {
            return Err(fail!("out of memory"));
        }
        Ok(Self { address: start as u64, layout })
    }

    fn describe(&self) -> Outcome {
        ok!(addr = Hex(self.address), size = self.layout.size())
    }
}

fn layout(size: u64, align: u64) -> Result<Layout, Text> {
    if size == 0 {
        return Err(fail!("the size is 0"));
    }
    if !align.is_power_of_two() {
        return Err(fail!("the alignment is not a power of two"));
    }
    Layout::from_size_align(size as usize, align as usize)
        .map_err(|_| fail!("too large for the address space"))
}

fn not_ours(address: u64) -> Text {
    fail!("{address:#x} is not allocated by the shell")
}
