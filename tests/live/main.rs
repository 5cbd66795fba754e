//! The talkburst program on real sockets, with no other software.

mod calls;
mod program;
mod rollout;
mod swapping;
