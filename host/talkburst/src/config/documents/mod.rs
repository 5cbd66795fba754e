//! OMA group documents and access rules (PoC XDM, on RFC 4745), read from a folder as they are.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use roxmltree::Node;
use talkburst_poc::offer::profile_named;
use talkburst_poc::{Address, Allowed, Directory, Group, GroupKind, Pattern, User, xml};

use super::file::read_text;
use super::{ConfigError, check};

/// Deep enough for an XCAP tree, and an end to any loop of links.
const MAX_DEPTH: usize = 6;

const GROUP_ELEMENTS: [&str; 7] = [
    "display-name",
    "list",
    "invite-members",
    "qoe",
    "crisis-event-entity-address",
    "max-participant-count",
    "ruleset",
];
/// Those that `grant` knows.
const ACTIONS: [&str; 7] = [
    "allow-initiate-conference",
    "join-handling",
    "allow-anonymity",
    "allow-conference-state",
    "allow-invite-users-dynamically",
    "allow-conditions-change",
    "allow-dispatch",
];

/// `yes` and `no` are no XML booleans, but there is no doubt what they mean.
fn boolean(text: &str) -> Result<bool, String> {
    match text.to_lowercase().as_str() {
        "true" | "1" | "yes" => Ok(true),
        "false" | "0" | "no" => Ok(false),
        _ => Err(format!("{text:?} is neither true nor false")),
    }
}

/// Every document under `dir`, in a fixed order. An XCAP server names access rules `pocrules`.
pub(crate) fn list(dir: &Path) -> std::io::Result<Vec<PathBuf>> {
    let (mut folders, mut files) = (vec![(dir.to_owned(), 0)], Vec::new());
    while let Some((folder, depth)) = folders.pop() {
        for entry in folder.read_dir()? {
            let path = entry?.path();
            let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
            match name {
                _ if name.starts_with('.') => {}
                _ if path.is_dir() => folders.extend((depth < MAX_DEPTH).then_some((path, depth + 1))),
                _ if name.ends_with(".xml") || name == "pocrules" => files.push(path),
                _ => {}
            }
        }
    }
    files.sort();
    Ok(files)
}

/// Adds the folder's groups and access rules to `directory`. Returns what it had to pass over.
pub(super) fn load(dir: &Path, domain: &str, directory: &mut Directory) -> Result<Vec<String>, ConfigError> {
    let files =
        list(dir).map_err(|error| ConfigError::new(format!("it cannot be read: {error}")).in_file(dir))?;
    let mut skipped = Vec::new();
    for path in files {
        let text = read_text(&path)?;
        let document = xml::parse(&text).map_err(|cause| ConfigError::new(cause).in_file(&path))?;
        let blank_lines = text[..text.len() - text.trim_start().len()].matches('\n').count();
        let mut reader = Reader { path: &path, blank_lines, skipped: &mut skipped };
        reader.read(document.root_element(), domain, directory)?;
    }
    Ok(skipped)
}

struct Reader<'a> {
    path: &'a Path,
    /// Before the XML starts.
    blank_lines: usize,
    skipped: &'a mut Vec<String>,
}

/// Whom a rule is for. All its conditions must hold.
#[derive(Default)]
struct Conditions {
    identities: Option<Vec<Pattern>>,
    members: bool,
    anonymous: bool,
}

fn child<'a, 'input>(node: Node<'a, 'input>, name: &str) -> Option<Node<'a, 'input>> {
    node.children().find(|child| child.tag_name().name() == name)
}

impl Reader<'_> {
    fn fault(&self, node: Node<'_, '_>, cause: impl Into<String>) -> ConfigError {
        let line = node.document().text_pos_at(node.range().start).row as usize + self.blank_lines;
        ConfigError { line: Some(line), ..ConfigError::new(cause) }.in_file(self.path)
    }

    fn pass_over(&mut self, node: Node<'_, '_>, cause: impl Into<String>) {
        self.skipped.push(self.fault(node, cause).to_string());
    }

    fn name_the_unknown(&mut self, parent: Node<'_, '_>, known: &[&str]) {
        for node in
            parent.children().filter(|node| node.is_element() && !known.contains(&node.tag_name().name()))
        {
            let cause = match node.tag_name().name() {
                "external" => "the members of an <external> list are not fetched".into(),
                "entry-ref" => "the member that an <entry-ref> names is not fetched; write an <entry>".into(),
                other => format!("<{other}> is not supported here, and has no effect"),
            };
            self.pass_over(node, cause);
        }
    }

    fn address(&self, node: Node<'_, '_>, attribute: &str) -> Result<Address, ConfigError> {
        let missing = || format!("<{}> has no {attribute}", node.tag_name().name());
        let address = xml::attribute(node, attribute).ok_or_else(missing).and_then(str::parse);
        address.map_err(|cause| self.fault(node, cause))
    }

    fn read(
        &mut self,
        root: Node<'_, '_>,
        domain: &str,
        directory: &mut Directory,
    ) -> Result<(), ConfigError> {
        if root.tag_name().name() == "ruleset" {
            let cause =
                "these access rules name no user: call the file or its folder after one, as in ann.xml";
            let mut user = self.owner(domain, directory).ok_or_else(|| self.fault(root, cause))?;
            self.access_rules(root, Arc::make_mut(&mut user))?;
            directory.users.insert_mut(user.address.clone(), user);
            return Ok(());
        }
        xml::first(root, "list-service").ok_or_else(|| {
            self.fault(root, "this is neither a group (<list-service>) nor access rules (<ruleset>)")
        })?;
        for service in xml::all(root, "list-service") {
            let group = self.group(service)?;
            if directory.has_user(&group.address) || directory.has_group(&group.address) {
                return Err(self.fault(service, format!("{} is defined twice", group.address)));
            }
            directory.add_group(group);
        }
        Ok(())
    }

    fn owner(&self, domain: &str, directory: &Directory) -> Option<Arc<User>> {
        let names = [self.path.file_stem(), self.path.parent().and_then(Path::file_name)];
        names.into_iter().flatten().find_map(|name| {
            let name = talkburst_sip::unescape(name.to_str()?).into_owned();
            let forms = [name.clone(), format!("sip:{name}"), format!("sip:{name}@{domain}")];
            forms.iter().find_map(|form| directory.user(&form.parse().ok()?))
        })
    }

    fn pattern(&self, node: Node<'_, '_>) -> Result<Pattern, ConfigError> {
        if node.tag_name().name() == "one" || xml::attribute(node, "id").is_some() {
            return Ok(Pattern::One(self.address(node, "id")?));
        }
        let exceptions = node.children().filter(|child| child.tag_name().name() == "except");
        let exceptions = exceptions.map(|node| self.pattern(node)).collect::<Result<_, _>>()?;
        Ok(Pattern::domain(xml::attribute(node, "domain")).except(exceptions))
    }

    fn identities(&self, within: Node<'_, '_>) -> Result<Vec<Pattern>, ConfigError> {
        let named = within.descendants().filter(|node| matches!(node.tag_name().name(), "one" | "many"));
        named.map(|node| self.pattern(node)).collect()
    }

    /// `None` for a rule with a condition that we cannot judge, which RFC 4745 section 7 makes false.
    fn conditions(&mut self, rule: Node<'_, '_>) -> Result<Option<Conditions>, ConfigError> {
        let mut conditions = Conditions::default();
        for node in child(rule, "conditions").iter().flat_map(Node::children).filter(Node::is_element) {
            match node.tag_name().name() {
                "identity" => {
                    self.name_the_unknown(node, &["one", "many"]);
                    conditions.identities = Some(self.identities(node)?);
                }
                "other-identity" => {
                    let named = self.identities(rule.parent().unwrap_or(rule))?;
                    conditions.identities = Some(vec![Pattern::domain(None).except(named)]);
                }
                "is-list-member" => conditions.members = true,
                "anonymous-request" => conditions.anonymous = true,
                other => {
                    self.pass_over(
                        node,
                        format!("the condition <{other}> is not supported, so its rule never applies"),
                    );
                    return Ok(None);
                }
            }
        }
        Ok(Some(conditions))
    }

    fn access_rules(&mut self, ruleset: Node<'_, '_>, user: &mut User) -> Result<(), ConfigError> {
        let (mut accepted, mut rejected) = (Vec::new(), Vec::new());
        for rule in xml::all(ruleset, "rule") {
            child(rule, "actions")
                .into_iter()
                .for_each(|actions| self.name_the_unknown(actions, &["allow-invite"]));
            let (Some(conditions), Some(action)) = (self.conditions(rule)?, xml::first(rule, "allow-invite"))
            else {
                continue;
            };
            let whom = conditions.identities.unwrap_or_else(|| vec![Pattern::domain(None)]);
            match (xml::text(action).to_lowercase().as_str(), conditions.anonymous) {
                ("reject", true) => user.reject_anonymous = true,
                ("reject", false) => rejected.extend(whom),
                ("accept", false) => accepted.extend(whom),
                ("accept" | "pass", _) => {}
                (other, _) => {
                    return Err(self.fault(action, format!("{other:?} is not pass, reject or accept")));
                }
            }
        }
        // Where rules disagree, the more permissive one counts (RFC 4745 section 10).
        user.reject_from.extend(rejected.into_iter().map(|whom: Pattern| whom.except(accepted.clone())));
        user.accept_from.extend(accepted);
        Ok(())
    }

    fn group(&mut self, service: Node<'_, '_>) -> Result<Group, ConfigError> {
        let entries = service
            .children()
            .filter(|node| node.tag_name().name() == "list")
            .flat_map(|list| xml::all(list, "entry"));
        let members = entries.map(|entry| self.address(entry, "uri")).collect::<Result<_, _>>()?;
        self.name_the_unknown(service, &GROUP_ELEMENTS);
        for list in xml::all(service, "list") {
            self.name_the_unknown(list, &["display-name", "entry", "list"]);
        }
        let invites = child(service, "invite-members").is_some_and(|node| {
            boolean(&xml::text(node))
                .inspect_err(|cause| self.pass_over(node, format!("the group is a chat, since {cause}")))
                == Ok(true)
        });
        let kind = if invites { GroupKind::Prearranged } else { GroupKind::Chat };
        let mut group = Group::new(self.address(service, "uri")?, kind, members);
        group.name = child(service, "display-name").map(xml::text);
        group.qoe = self.value(service, "qoe", profile_named)?;
        group.crisis_entity = self.value(service, "crisis-event-entity-address", check::parse_uri)?;
        let count = |text: &str| text.parse::<usize>().map_err(|_| format!("{text:?} is not a count"));
        group.max_participants = self.value(service, "max-participant-count", count)?;
        // OMA's schema allows both.
        if let Some(node) =
            child(service, "max-participant-count").filter(|_| group.max_participants < Some(2))
        {
            group.max_participants = (group.max_participants == Some(1)).then_some(2);
            self.pass_over(
                node,
                "a session needs 2 participants, so 1 counts as 2, and 0 as no limit of the group's own",
            );
        }
        // A document grants only what its rules say.
        (group.initiate, group.join, group.conference_state) = Default::default();
        for rule in xml::all(service, "rule") {
            let Some(conditions) = self.conditions(rule)? else { continue };
            if conditions.anonymous {
                self.pass_over(
                    rule,
                    "a group's rule for anonymous requests is not supported; use <allow-anonymity>",
                );
                continue;
            }
            for action in child(rule, "actions").iter().flat_map(Node::children).filter(Node::is_element) {
                let name = action.tag_name().name();
                let value = match xml::text(action).to_lowercase().as_str() {
                    "allow" => Ok(true),
                    "block" => Ok(false),
                    _ if name == "is-key-participant" => Err("<is-key-participant> has no effect; <allow-dispatch> makes a member the one whom all the others hear".into()),
                    _ if !ACTIONS.contains(&name) => Err(format!("the action <{name}> is not supported")),
                    other => boolean(other).map_err(|cause| format!("<{name}> grants nothing: {cause}")),
                };
                match value {
                    Ok(true) if ACTIONS.contains(&name) => grant(&mut group, action, rule, &conditions),
                    Ok(true) => self.pass_over(action, format!("the action <{name}> is not supported")),
                    Ok(false) => {}
                    Err(cause) => self.pass_over(action, cause),
                }
            }
        }
        Ok(group)
    }

    fn value<T>(
        &self,
        within: Node<'_, '_>,
        name: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, ConfigError> {
        let read = |node| parse(&xml::text(node)).map_err(|cause| self.fault(node, cause));
        child(within, name).map(read).transpose()
    }
}

fn grant(group: &mut Group, action: Node<'_, '_>, rule: Node<'_, '_>, conditions: &Conditions) {
    let named =
        |address: &Address| conditions.identities.as_ref().is_none_or(|whom| Pattern::any(whom, address));
    let members: Vec<_> = group.members().iter().filter(|member| named(member)).cloned().collect();
    let right: &mut Allowed = match action.tag_name().name() {
        "allow-initiate-conference" => &mut group.initiate,
        "join-handling" => &mut group.join,
        "allow-anonymity" => &mut group.anonymity,
        "allow-conference-state" => &mut group.conference_state,
        "allow-invite-users-dynamically" => &mut group.invite_others,
        "allow-conditions-change" => &mut group.change_conditions,
        "allow-dispatch" => {
            let outsiders = xml::all(rule, "one").filter_map(|one| xml::attribute(one, "id")?.parse().ok());
            for dispatcher in members.into_iter().chain(outsiders.filter(|_| !conditions.members)) {
                if !group.dispatchers.contains(&dispatcher) {
                    group.dispatchers.push(dispatcher);
                }
            }
            return;
        }
        _ => return,
    };
    match (&conditions.identities, conditions.members) {
        (None, true) => right.members = true,
        (None, false) => right.others.push(Pattern::domain(None)),
        (Some(_), true) => right.others.extend(members.into_iter().map(Pattern::One)),
        (Some(whom), false) => right.others.extend(whom.iter().cloned()),
    }
}

#[cfg(test)]
mod tests;
