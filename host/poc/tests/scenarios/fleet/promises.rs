//! What must hold of a fleet. Each check returns how many cases it has looked at.

use std::collections::HashSet;
use std::time::Duration;

use talkburst_poc::{ParticipantView, SessionView};

use super::radio::Radio;
use super::{ENTITIES, Fleet, USERS, group, name};
use crate::world::*;

impl Fleet {
    fn live(&self) -> impl Iterator<Item = &Radio> {
        self.radios.iter().filter(|radio| radio.is_on)
    }

    /// No device is in a session twice, and nobody is invited to one that it is in or is joining.
    pub fn check_nobody_is_there_twice(&self) {
        for session in self.world.network().core.sessions() {
            let mut seen = HashSet::new();
            let people = || session.participants.iter().filter(|one| one.device.is_some() || !one.joined);
            for one in people() {
                let is_alone = || people().filter(|other| other.address == one.address).count() == 1;
                assert!(
                    seen.insert((&one.address, one.device)) && (one.device.is_some() || is_alone()),
                    "{session:?}"
                );
            }
        }
    }

    /// Each dead device costs at most two seconds. What the storm has left behind has not been found out yet.
    pub fn check_every_user_is_reached(&mut self) -> usize {
        while self.live().any(|radio| !radio.is_online) {
            self.wait(0.5);
        }
        let users: Vec<_> =
            (0..USERS).map(name).filter(|user| self.live().any(|radio| radio.model.user == *user)).collect();
        let focus = self.world.focus();
        for user in &users {
            let contacts = self.world.network().core.presences()[&address(user)].bindings.len();
            let own = |radio: &&Radio| radio.model.user == *user;
            // Its own pre-established session may be among the dead.
            let dead = contacts - self.live().filter(own).count()
                + usize::from(self.live().filter(own).any(|radio| radio.model.pre_establishes));
            let (start, invite) = (self.now(), focus.invites(user).send());
            let is_reached =
                |fleet: &Self| fleet.live().filter(own).any(|radio| radio.reached >= Some(start));
            while !is_reached(self) {
                self.tick();
                assert!(
                    self.now() - start <= Duration::from_millis(2000 * dead as u64 + 100),
                    "{user} is not reached"
                );
            }
            focus.companion(&invite, "CANCEL").send();
        }
        users.len()
    }

    /// The dead have been found out, each radio is where the server says, once, and shows who has the floor.
    pub fn check_radios_and_server_agree(&self) -> usize {
        let (sessions, mut displays) = (self.world.network().core.sessions(), 0);
        for session in &sessions {
            for user in (0..USERS).map(name) {
                let radios = self.live().filter(|radio| radio.model.user == user);
                let lines: Vec<Vec<_>> = radios
                    .map(|radio| {
                        radio
                            .lines
                            .values()
                            .filter(|line| line.is_up && line.session == Some(session.id.to_string()))
                            .collect()
                    })
                    .collect();
                let devices = session
                    .participants
                    .iter()
                    .filter(|one| one.address == address(&user) && one.device.is_some());
                assert!(
                    lines.iter().all(|lines| lines.len() <= 1),
                    "a radio of {user} is twice in {session:?}"
                );
                assert_eq!(lines.concat().len(), devices.count(), "{user} in {session:?}");
                for line in lines.concat() {
                    assert_eq!(
                        line.talker,
                        session.talker.as_ref().map(ToString::to_string),
                        "{user} in {session:?}"
                    );
                    displays += 1;
                }
            }
        }
        displays
    }

    /// A session in crisis that no entity has joined.
    pub fn lacks_entity(&self) -> Option<SessionView> {
        let is_entity =
            |one: &ParticipantView| one.device.is_some() && ENTITIES.contains(&one.address.user());
        let sessions = self.world.network().core.sessions();
        sessions.into_iter().find(|session| session.crisis && !session.participants.iter().any(is_entity))
    }

    /// Returns how many raisers were told that an entity is there, and how many that none is.
    pub fn check_no_crisis_is_lost(&self) -> [usize; 2] {
        let sessions = self.world.network().core.sessions();
        assert!(self.lacks_entity().is_none(), "{:?}", self.lacks_entity());
        for radio in self.live() {
            for line in radio.lines.values() {
                let session = sessions.iter().find(|session| line.session == Some(session.id.to_string()));
                // An entity is not told of a crisis that is its own to handle.
                let handles =
                    ENTITIES.contains(&&*radio.model.user) && session.is_some_and(|session| session.crisis);
                assert!(
                    !line.is_waiting_for_help || handles,
                    "{} has had no word in {session:?}",
                    radio.model.user
                );
            }
        }
        [0, 1].map(|kind| {
            self.crisis_news[kind] + self.radios.iter().map(|radio| radio.crisis_news[kind]).sum::<usize>()
        })
    }

    /// Each user with a radio that answers automatically hears a new call from its first packet to its last.
    pub fn check_the_first_burst_is_heard(&mut self) -> usize {
        let sessions = self.world.network().core.sessions();
        for session in sessions {
            self.world.network().core.end_session(session.id);
        }
        self.world.edit("fire", |directory| directory.add_group(group("fire", 0..USERS)));
        self.wait(1.0);
        for radio in &mut self.radios {
            radio.delays[1] = None;
            radio.lines.values_mut().for_each(|line| line.heard.clear());
        }
        let Some(caller) = self.radios.iter_mut().find(|radio| radio.is_on) else { return 0 };
        caller.dial(FIRE, None, false).say(50);
        let caller = caller.model.user.clone();
        self.wait(14.0);
        let listeners: HashSet<_> = self
            .live()
            .filter(|radio| radio.model.is_automatic && radio.model.user != caller)
            .map(|radio| &radio.model.user)
            .collect();
        for user in &listeners {
            let lines =
                self.live().filter(|radio| radio.model.user == **user).flat_map(|radio| radio.lines.values());
            let heard: Vec<_> = lines.flat_map(|line| line.heard.clone()).collect();
            assert_eq!(heard, (0..50).collect::<Vec<_>>(), "{user}");
        }
        listeners.len()
    }
}
