//! One decision by a Rust plugin.

use std::hint::black_box;
use std::sync::Arc;

use talkburst_policy::stepwise::{Allowance, Progress, SlowPlugins};
use talkburst_policy::wit::answer_mode::{Question, Verdict};
use talkburst_policy::{Facts, INTERFACE_VERSION, Plugins, PolicyOptions};
use talkburst_system_tests::repository;
use wasmtime::component::{Component, Linker};
use wasmtime::{Engine, Store};

use crate::measure::{microseconds, percentile, versus};

const CALLS: u32 = 20_000;

/// With no fuel, deadline, limit or record.
fn bare(wasm: &[u8]) -> impl FnMut(&'static Question) -> Option<Verdict> + use<> {
    let engine = Engine::default();
    let wasm = wit_component::ComponentEncoder::default().module(wasm).unwrap().encode().unwrap();
    let (component, mut linker, mut store) =
        (Component::new(&engine, wasm).unwrap(), Linker::new(&engine), Store::new(&engine, ()));
    let interface = |name| format!("talkburst:policy/{name}@{INTERFACE_VERSION}");
    linker.instance(&interface("host")).unwrap().func_wrap("explain", |_, (_,): (String,)| Ok(())).unwrap();
    linker.define_unknown_imports_as_traps(&component).unwrap();
    let instance = linker.instantiate(&mut store, &component).unwrap();
    let hook = component.get_export_index(None, interface("answer-mode"));
    let function = component.get_export_index(hook.as_ref(), "decide").unwrap();
    let decide = instance.get_typed_func::<(&Question,), (Option<Verdict>,)>(&mut store, function).unwrap();
    move |question| decide.call(&mut store, (question,)).unwrap().0
}

pub fn run() {
    let wasm = std::fs::read(repository().join("host/talkburst/prebuilt/all-ring.wasm")).unwrap();
    let mut question = Question::default();
    question.invitation.caller.address = "sip:ann@poc.example".into();
    question.invitation.target = "sip:bob@poc.example".into();
    let question: &'static Question = Box::leak(question.into());
    let plugins = Plugins::start(PolicyOptions::default()).unwrap();
    plugins.load("all-ring", &wasm).unwrap();
    plugins.on_decision(|decision| drop(black_box(decision.clone())));
    let (chain, facts, mut bare) = (plugins.chain(), Arc::new(()) as Arc<dyn Facts>, bare(&wasm));

    let time = |decide: &mut dyn FnMut() -> Option<Verdict>| {
        microseconds(|| (0..CALLS).for_each(|_| assert_eq!(decide(), Some(Verdict::Manual))))
            / f64::from(CALLS)
    };
    // As the server asks it.
    let inline = || {
        let allowance = Allowance { fuel: &mut 1_000_000, slow: &mut SlowPlugins::default() };
        let Progress::Decided(verdict) = chain.begin(question.clone().into(), &facts, 1, allowance) else {
            return None;
        };
        verdict.ok()?.try_into().ok()
    };
    let round = |_| (time(&mut { inline }), time(&mut || bare(question)));
    let (ours, theirs) = (0..15).map(round).unzip();
    versus(
        "One decision by a Rust plugin",
        "µs",
        percentile(ours, 50),
        ("a bare wasmtime call", percentile(theirs, 50)),
        3.0,
    );
}
