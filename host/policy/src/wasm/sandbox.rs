//! What an instance holds on the host's side, and its limits.

use wasmtime::ResourceLimiter;

use super::Failure;
use crate::{Host, Limits};

/// Core instances, memories or tables in one component. Python's toolchain makes a few dozen.
const MAX_ITEMS: usize = 256;

pub(super) struct Sandbox {
    pub host: Host,
    pub memory_bytes: usize,
    /// Open WASI resources.
    pub handles: u32,
    table_elements: usize,
    limits: Limits,
}

impl Sandbox {
    pub fn new(limits: &Limits) -> Self {
        Self { host: Host::default(), memory_bytes: 0, handles: 0, table_elements: 0, limits: *limits }
    }
}

/// Traps, where a refusal would leave the plugin to fail in some way that names no cause.
fn grow(total: &mut usize, more: usize, limit: usize, failure: Failure) -> wasmtime::Result<bool> {
    *total = total.saturating_add(more);
    if *total <= limit { Ok(true) } else { Err(failure.into()) }
}

impl ResourceLimiter for Sandbox {
    fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        grow(
            &mut self.memory_bytes,
            desired.saturating_sub(current),
            self.limits.memory_bytes,
            Failure::Memory,
        )
    }

    fn table_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        grow(
            &mut self.table_elements,
            desired.saturating_sub(current),
            self.limits.table_elements,
            Failure::Tables,
        )
    }

    fn instances(&self) -> usize {
        MAX_ITEMS
    }

    fn tables(&self) -> usize {
        MAX_ITEMS
    }

    /// Each reserves gigabytes of address space.
    fn memories(&self) -> usize {
        4
    }
}
