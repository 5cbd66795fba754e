// When a group has more members than places, those at the caller's station are invited first.
import { attribute, explain } from "talkburst:policy/host@1.0.0";

/** @type {typeof import("talkburst:policy/member-selection@1.0.0")} */
export const memberSelection = {
  decide({ invitation, members, places }) {
    const station = attribute(invitation.caller.address, "station");
    if (!station || members.length <= places) return undefined;
    const ranked = members.map(({ address, reachable }) => ({
      address,
      rank: (reachable ? 0 : 2) + (attribute(address, "station") === station ? 0 : 1),
    }));
    explain(`members at ${station} first`);
    return { tag: "invite", val: ranked.sort((a, b) => a.rank - b.rank).map(({ address }) => address) };
  },
};
