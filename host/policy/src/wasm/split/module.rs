//! Parts a core module's code from its snapshot of memory.

use wasm_encoder::reencode::{Reencode, RoundtripReencoder};
use wasm_encoder::{
    EntityType, ExportKind, ExportSection, ImportSection, MemorySection, Module, ModuleType, RawSection,
    SectionId,
};
use wasmparser::{
    DataKind, DataSectionReader, Export, ExternalKind, FuncType, Import, MemoryType, Operator, Parser,
    Payload, TypeRef,
};

/// The name under which the code imports its memory.
pub(super) const SNAPSHOT: &str = "talkburst-snapshot";
const MEMORY: &str = "memory";
/// Less code than this compiles in less time than a file of its own is worth.
const SMALLEST_CODE: usize = 128 * 1024;

pub(super) struct Parts {
    pub code: Vec<u8>,
    /// The code's imports and exports.
    pub interface: ModuleType,
    /// A module that exports the memory, with its data.
    pub snapshot: Option<Vec<u8>>,
}

/// `None` if the module is small or unusual, and so stays in its component.
pub(super) fn separate(module: &[u8]) -> Option<Parts> {
    let mut contents = Contents::read(module).filter(|contents| contents.code_bytes >= SMALLEST_CODE)?;
    let snapshot = contents.take_snapshot();
    Some(Parts { code: contents.code()?, interface: contents.interface()?, snapshot })
}

#[derive(Default)]
struct Contents<'a> {
    /// All but the custom ones, which change nothing that a plugin does.
    sections: Vec<RawSection<'a>>,
    types: Vec<FuncType>,
    imports: Vec<Import<'a>>,
    /// What the module defines itself, each kind in its own order.
    defined: Vec<TypeRef>,
    exports: Vec<Export<'a>>,
    data: Option<DataSectionReader<'a>>,
    code_bytes: usize,
}

fn all<T, E>(items: impl IntoIterator<Item = Result<T, E>>) -> Option<Vec<T>> {
    items.into_iter().map(Result::ok).collect()
}

fn is_at_fixed_place(kind: &DataKind<'_>) -> bool {
    let DataKind::Active { offset_expr, .. } = kind else { return false };
    matches!(
        all(offset_expr.get_operators_reader()).as_deref(),
        Some([Operator::I32Const { .. }, Operator::End])
    )
}

impl<'a> Contents<'a> {
    fn read(module: &'a [u8]) -> Option<Self> {
        let mut contents = Self::default();
        for payload in Parser::new(0).parse_all(module) {
            let payload = payload.ok()?;
            if let Some((id, range)) = payload.as_section().filter(|(id, _)| *id != SectionId::Custom as u8) {
                contents.sections.push(RawSection { id, data: module.get(range)? });
            }
            let defined = &mut contents.defined;
            match payload {
                Payload::TypeSection(types) => contents.types = all(types.into_iter_err_on_gc_types())?,
                Payload::ImportSection(imports) => contents.imports = all(imports.into_imports())?,
                Payload::FunctionSection(items) => defined.extend(all(items)?.into_iter().map(TypeRef::Func)),
                Payload::MemorySection(items) => defined.extend(all(items)?.into_iter().map(TypeRef::Memory)),
                Payload::TableSection(items) => {
                    defined.extend(all(items)?.iter().map(|one| TypeRef::Table(one.ty)))
                }
                Payload::GlobalSection(items) => {
                    defined.extend(all(items)?.iter().map(|one| TypeRef::Global(one.ty)))
                }
                Payload::ExportSection(exports) => contents.exports = all(exports)?,
                Payload::DataSection(data) => contents.data = Some(data),
                Payload::CodeSectionStart { range, .. } => contents.code_bytes = range.len(),
                _ => {}
            }
        }
        Some(contents)
    }

    /// The items of one kind, by their indices.
    fn items(&self, kind: ExternalKind) -> Vec<TypeRef> {
        let is_of_kind = |item: &TypeRef| {
            matches!(
                (item, kind),
                (TypeRef::Func(_), ExternalKind::Func)
                    | (TypeRef::Table(_), ExternalKind::Table)
                    | (TypeRef::Memory(_), ExternalKind::Memory)
                    | (TypeRef::Global(_), ExternalKind::Global)
            )
        };
        self.imports
            .iter()
            .map(|import| import.ty)
            .chain(self.defined.iter().copied())
            .filter(is_of_kind)
            .collect()
    }

    /// Moves the only memory and its data to a module of their own, from which this one then imports the memory.
    fn take_snapshot(&mut self) -> Option<Vec<u8>> {
        let [TypeRef::Memory(memory)] = self.items(ExternalKind::Memory)[..] else { return None };
        let position = self.defined.iter().position(|item| matches!(item, TypeRef::Memory(_)))?;
        all(self.data.clone()?)?.iter().all(|segment| is_at_fixed_place(&segment.kind)).then_some(())?;

        let (mut snapshot, mut memories, mut exports) =
            (Module::new(), MemorySection::new(), ExportSection::new());
        snapshot
            .section(memories.memory(memory.into()))
            .section(exports.export(MEMORY, ExportKind::Memory, 0))
            .section(self.sections.iter().find(|section| section.id == SectionId::Data as u8)?);

        let moved = [SectionId::Memory, SectionId::DataCount, SectionId::Data].map(u8::from);
        self.sections.retain(|section| !moved.contains(&section.id));
        self.defined.remove(position);
        // The snapshot's size differs from one build to the next.
        let any_size = TypeRef::Memory(MemoryType { initial: 0, ..memory });
        self.imports.push(Import { module: SNAPSHOT, name: MEMORY, ty: any_size });
        Some(snapshot.finish())
    }

    fn code(&self) -> Option<Vec<u8>> {
        let (mut code, mut imports) = (Module::new(), ImportSection::new());
        for import in &self.imports {
            imports.import(import.module, import.name, encoded(import.ty)?);
        }
        let (types, rest) = self.sections.split_first()?;
        code.section(types).section(&imports);
        for section in rest.iter().filter(|section| section.id != SectionId::Import as u8) {
            code.section(section);
        }
        Some(code.finish())
    }

    fn interface(&self) -> Option<ModuleType> {
        let mut interface = ModuleType::new();
        for function in &self.types {
            interface.ty().func_type(&RoundtripReencoder.func_type(function.clone()).ok()?);
        }
        for import in &self.imports {
            interface.import(import.module, import.name, encoded(import.ty)?);
        }
        let kinds = [ExternalKind::Func, ExternalKind::Table, ExternalKind::Memory, ExternalKind::Global];
        let items = kinds.map(|kind| self.items(kind));
        for export in &self.exports {
            let of_kind = &items[kinds.iter().position(|kind| *kind == export.kind)?];
            interface.export(export.name, encoded(*of_kind.get(export.index as usize)?)?);
        }
        Some(interface)
    }
}

fn encoded(item: TypeRef) -> Option<EntityType> {
    RoundtripReencoder.entity_type(item).ok()
}
