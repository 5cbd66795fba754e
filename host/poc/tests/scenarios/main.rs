//! The core in simulated time. Scripted peers send messages, and check those that come back.
//!
//! When a `World` is dropped its peers fall silent, and it checks that the core then frees everything.
#![allow(clippy::unwrap_used)]

mod controlling {
    mod conference;
    mod crisis;
    mod crisis_reach;
    mod dynamic_groups;
    mod edits;
    mod external_content;
    mod first_words;
    mod floor;
    mod floor_property;
    mod group_setup;
    mod joining;
    mod latecomers;
    mod refer;
    mod session_types;
    mod shared_ports;
    mod streams;
}
mod participating {
    mod answering;
    mod boxes;
    mod content;
    pub mod mid_call;
    mod optimisation;
    mod originating;
    mod poc_1;
    mod pre_established;
    mod proxy;
    mod qoe;
    mod screening;
    mod sdp;
}
mod policy {
    mod extra_headers;
    mod facts;
    mod positions;
    mod screening;
}
mod speech {
    mod agreeing;
    mod converting;
    mod encrypting;
    mod mixtures;
    mod phone_floor;
    mod phone_signalling;
    pub mod sound;
}
mod radios {
    mod moves;
    mod restarts;
    mod silence;
    mod twins;
}
mod discrete_media {
    mod limits;
    mod outside_sessions;
    mod switching;
}
mod anonymity;
mod bad_requests;
mod cluster;
mod devices;
mod fleet;

mod overload;

mod presence;
mod races;
mod returning;
mod simulation;
mod slow_plugins;
mod transactions;
mod transport;
mod trust;
mod world;
