//! Takes the large modules out of a component, so that each can be compiled and cached by itself.
//!
//! Nearly all of a Python or JavaScript plugin is its interpreter, which no edit changes: the policy is in a snapshot
//! of memory. Every instruction stays as it was, so a decision takes the same fuel as in the whole component.

mod module;

use wasm_encoder::reencode::{Error, Reencode, ReencodeComponent};
use wasm_encoder::{
    Component, ComponentImportSection, ComponentSectionId, ComponentTypeRef, CoreTypeSection,
    InstanceSection, ModuleArg, RawSection,
};
use wasmparser::{
    ComponentAlias, ComponentExternalKind, ComponentOuterAliasKind, CustomSectionReader, Instance, Parser,
    Payload,
};

use self::module::{SNAPSHOT, separate};

pub(super) struct Split {
    /// The component with its data, which now imports its large modules.
    pub shell: Vec<u8>,
    /// Each with the name that it is imported by.
    pub modules: Vec<(String, Vec<u8>)>,
}

/// `None` if there is nothing to gain, or the component has a shape that no known toolchain makes.
pub(super) fn split(component: &[u8]) -> Option<Split> {
    let (mut splitter, mut shell) = (Splitter::default(), Component::new());
    for payload in Parser::new(0).parse_all(component) {
        (!passes_modules_around(payload.ok()?)).then_some(())?;
    }
    splitter.parse_component(&mut shell, Parser::new(0), component).ok()?;
    (!splitter.taken.is_empty()).then(|| Split { shell: shell.finish(), modules: splitter.taken })
}

/// Such a component numbers its modules or core types in ways that [`Splitter`] does not follow.
fn passes_modules_around(payload: Payload<'_>) -> bool {
    use ComponentExternalKind::Module;
    use ComponentOuterAliasKind::{CoreModule, CoreType};
    match payload {
        Payload::CoreTypeSection(_) => true,
        Payload::ComponentExportSection(exports) => {
            exports.into_iter().flatten().any(|one| one.kind == Module)
        }
        Payload::ComponentImportSection(imports) => {
            imports.into_iter().flatten().any(|one| one.ty.kind() == Module)
        }
        Payload::ComponentAliasSection(aliases) => aliases.into_iter().flatten().any(|alias| {
            matches!(
                alias,
                ComponentAlias::InstanceExport { kind: Module, .. }
                    | ComponentAlias::Outer { kind: CoreModule | CoreType, .. }
            )
        }),
        _ => false,
    }
}

/// Where one of the component's modules is in the shell.
struct Place {
    code: u32,
    /// The module that holds its memory and data, if those were parted from it.
    snapshot: Option<u32>,
}

#[derive(Default)]
struct Splitter {
    taken: Vec<(String, Vec<u8>)>,
    /// By the module's index in the component.
    places: Vec<Place>,
    /// The same for core instances.
    instances: Vec<u32>,
    modules_in_shell: u32,
    instances_in_shell: u32,
}

fn next_index(count: &mut u32) -> u32 {
    std::mem::replace(count, *count + 1)
}

impl Splitter {
    fn embed(&mut self, shell: &mut Component, data: &[u8]) -> u32 {
        shell.section(&RawSection { id: ComponentSectionId::CoreModule.into(), data });
        next_index(&mut self.modules_in_shell)
    }
}

impl Reencode for Splitter {
    type Error = std::convert::Infallible;
}

// An index that is out of range stays so, for the compiler to refuse.
impl ReencodeComponent for Splitter {
    fn module_index(&mut self, index: u32) -> u32 {
        self.places.get(index as usize).map_or(u32::MAX, |place| place.code)
    }

    fn instance_index(&mut self, index: u32) -> u32 {
        self.instances.get(index as usize).copied().unwrap_or(u32::MAX)
    }

    fn parse_component_submodule(
        &mut self,
        shell: &mut Component,
        _: Parser,
        module: &[u8],
    ) -> Result<(), Error> {
        let Some(parts) = separate(module) else {
            let code = self.embed(shell, module);
            self.places.push(Place { code, snapshot: None });
            return Ok(());
        };
        let (mut types, mut imports) = (CoreTypeSection::new(), ComponentImportSection::new());
        let name = format!("compiled-module{}", self.taken.len());
        types.ty().module(&parts.interface);
        imports.import(name.as_str(), ComponentTypeRef::Module(self.taken.len() as u32));
        shell.section(&types).section(&imports);
        let code = next_index(&mut self.modules_in_shell);
        let snapshot = parts.snapshot.map(|snapshot| self.embed(shell, &snapshot));
        self.places.push(Place { code, snapshot });
        self.taken.push((name, parts.code));
        Ok(())
    }

    fn parse_component_subcomponent(
        &mut self,
        shell: &mut Component,
        _: Parser,
        data: &[u8],
        _: &[u8],
    ) -> Result<(), Error> {
        shell.section(&RawSection { id: ComponentSectionId::Component.into(), data });
        Ok(())
    }

    /// Names would be on the wrong items, and nothing reads them.
    fn parse_component_custom_section(
        &mut self,
        _: &mut Component,
        _: CustomSectionReader<'_>,
    ) -> Result<(), Error> {
        Ok(())
    }

    fn parse_instance(&mut self, section: &mut InstanceSection, instance: Instance<'_>) -> Result<(), Error> {
        match instance {
            Instance::Instantiate { module_index, args }
                if let Some(&Place { code, snapshot: Some(snapshot) }) =
                    self.places.get(module_index as usize) =>
            {
                section.instantiate(snapshot, [] as [(&str, ModuleArg); 0]);
                let memory = (SNAPSHOT, next_index(&mut self.instances_in_shell));
                let given: Vec<_> =
                    args.iter().map(|arg| (arg.name, self.instance_index(arg.index))).collect();
                let all =
                    given.into_iter().chain([memory]).map(|(name, index)| (name, ModuleArg::Instance(index)));
                section.instantiate(code, all.collect::<Vec<_>>());
            }
            other => wasm_encoder::reencode::component_utils::parse_instance(self, section, other)?,
        }
        self.instances.push(next_index(&mut self.instances_in_shell));
        Ok(())
    }
}
