//! The hooks, and what can be done with a question or verdict of any of them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use wasmtime::component::{ComponentExportIndex, Instance, TypedFunc};
use wasmtime::{AsContextMut, StoreContextMut};

use crate::wit::types::Invitation;
use crate::{Host, wit};

/// The question of one hook.
pub trait Ask: Into<Question> {
    /// The hook's verdict.
    type Verdict: TryFrom<Verdict>;
}

macro_rules! hooks {
    ($($variant:ident $module:ident $name:literal,)*) => {
        /// A choice that is left to the operator.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum Hook {
            $(#[doc = concat!("`", $name, "`")] #[serde(rename = $name)] $variant,)*
        }

        impl Hook {
            /// Every hook, in the order of their names.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name of the hook's WIT interface.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }

        /// A question of any hook.
        #[derive(Clone, Debug, PartialEq, Serialize)]
        #[serde(untagged)]
        #[non_exhaustive]
        pub enum Question {
            $(#[doc = concat!("`", $name, "`")] $variant(wit::$module::Question),)*
        }

        /// A verdict of any hook.
        #[derive(Clone, Debug, PartialEq, Serialize)]
        #[serde(untagged)]
        #[non_exhaustive]
        pub enum Verdict {
            $(#[doc = concat!("`", $name, "`")] $variant(wit::$module::Verdict),)*
        }

        impl Question {
            /// The hook that asks it.
            pub fn hook(&self) -> Hook {
                match self { $(Self::$variant(_) => Hook::$variant,)* }
            }

            /// The request that it is about.
            pub fn invitation(&self) -> &Invitation {
                match self { $(Self::$variant(question) => &question.invitation,)* }
            }

            /// Reads a question as the decision log writes it. Fields that are left out are empty.
            pub fn from_json(hook: Hook, json: serde_json::Value) -> serde_json::Result<Self> {
                Self::read(hook, json)
            }

            #[doc(hidden)]
            pub fn read<'de, D: serde::Deserializer<'de>>(hook: Hook, from: D) -> Result<Self, D::Error> {
                match hook { $(Hook::$variant => Deserialize::deserialize(from).map(Self::$variant),)* }
            }

            pub(crate) fn put_to(&self, policy: &dyn Policy, host: &mut Host) -> Option<Verdict> {
                match self { $(Self::$variant(question) => policy.$module(question, host).map(Verdict::$variant),)* }
            }
        }

        impl Verdict {
            /// Reads a verdict as the decision log writes it.
            pub fn from_json(hook: Hook, json: serde_json::Value) -> serde_json::Result<Self> {
                Self::read(hook, json)
            }

            #[doc(hidden)]
            pub fn read<'de, D: serde::Deserializer<'de>>(hook: Hook, from: D) -> Result<Self, D::Error> {
                match hook { $(Hook::$variant => Deserialize::deserialize(from).map(Self::$variant),)* }
            }
        }

        $(
            impl From<wit::$module::Question> for Question {
                fn from(question: wit::$module::Question) -> Self {
                    Self::$variant(question)
                }
            }

            impl TryFrom<Verdict> for wit::$module::Verdict {
                type Error = Verdict;

                fn try_from(verdict: Verdict) -> Result<Self, Verdict> {
                    match verdict {
                        Verdict::$variant(verdict) => Ok(verdict),
                        other => Err(other),
                    }
                }
            }

            impl Ask for wit::$module::Question {
                type Verdict = wit::$module::Verdict;
            }
        )*

        /// A policy written in native Rust. It stands in the chain like a plugin, and its verdicts are
        /// checked in the same way, but it has no sandbox: unless it is a shadow,
        /// it runs on the signalling task, and must not block.
        pub trait Policy: Send + Sync + 'static {
            $(
                #[doc = concat!("Answers the `", $name, "` hook. `None` passes the question on.")]
                fn $module(&self, question: &wit::$module::Question, host: &mut Host) -> Option<wit::$module::Verdict> {
                    let _ = (question, host);
                    None
                }
            )*
        }

        /// The `decide` functions of one instance, with their types checked.
        #[derive(Default)]
        pub(crate) struct Exports {
            $($module: Option<TypedFunc<(&'static wit::$module::Question,), (Option<wit::$module::Verdict>,)>>,)*
        }

        impl Exports {
            pub fn bind(
                &mut self,
                hook: Hook,
                instance: &Instance,
                store: impl AsContextMut,
                decide: &ComponentExportIndex,
            ) -> wasmtime::Result<()> {
                match hook { $(Hook::$variant => self.$module = Some(instance.get_typed_func(store, decide)?),)* }
                Ok(())
            }

            pub fn call<T>(&self, store: StoreContextMut<'_, T>, question: &Question) -> wasmtime::Result<Option<Verdict>> {
                match question {
                    $(Question::$variant(question) => match self.$module {
                        Some(decide) => Ok(decide.call(store, (question,))?.0.map(Verdict::$variant)),
                        None => Ok(None),
                    },)*
                }
            }
        }
    };
}

include!(concat!(env!("OUT_DIR"), "/hooks.rs"));

impl fmt::Display for Hook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Hook {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let wanted = name.trim().replace('_', "-");
        Self::ALL.iter().copied().find(|hook| hook.name().eq_ignore_ascii_case(&wanted)).ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|hook| hook.name()).collect();
            format!("{name:?} is not a hook; the hooks are {}", names.join(", "))
        })
    }
}

/// As in the WIT: `manual`, `grant(basic)`, or `reject("too late")`.
impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&spell(&serde_json::to_value(self).map_err(|_| fmt::Error)?))
    }
}

fn spell(value: &serde_json::Value) -> String {
    use serde_json::Value;
    let join = |items: Vec<String>| items.join(", ");
    match value {
        Value::Null => "none".into(),
        Value::String(word) if !word.is_empty() && word.bytes().all(|b| b.is_ascii_graphic()) => word.clone(),
        Value::Array(items) => format!("[{}]", join(items.iter().map(spell).collect())),
        Value::Object(fields) => match fields.iter().collect::<Vec<_>>()[..] {
            [(case, Value::Null)] => case.clone(),
            [(case, payload)] => format!("{case}({})", spell(payload)),
            ref fields => format!(
                "{{{}}}",
                join(fields.iter().map(|(name, value)| format!("{name}: {}", spell(value))).collect())
            ),
        },
        other => other.to_string(),
    }
}
