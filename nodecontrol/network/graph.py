"""Which link leads to which."""

from collections import defaultdict
from collections.abc import Iterable

from nodecontrol.errors import suggest
from nodecontrol.network.parts import Link, Move

_SUGGEST_AMONG = 3000  # the search is linear, and a bad file can ask for it once a row
_LONGEST_WAY_M = 600.0


class Graph:
    def __init__(self, links: Iterable[Link]) -> None:
        self.link: dict[str, Link] = {}
        self._into: dict[str, list[Link]] = defaultdict(list)
        self._out_of: dict[str, list[Link]] = defaultdict(list)
        self._suggestions = 0
        for link in links:
            if link.name not in self.link:
                self.link[link.name] = link
                self._into[link.to_node].append(link)
                self._out_of[link.from_node].append(link)

    def next(self, name: str) -> list[Link]:
        return self._out_of.get(self.link[name].to_node, [])

    def previous(self, name: str) -> list[Link]:
        return self._into.get(self.link[name].from_node, [])

    def onward(self, name: str) -> Link | None:
        """Return the link that takes whatever no share sends elsewhere, if there is just one."""
        after = self.next(name)
        staying = after if len(after) == 1 else [link for link in after if link.kind != "off_ramp"]
        return staying[0] if len(staying) == 1 else None

    def on_ramps(self) -> list[str]:
        """Return the links that get a meter by default. A ramp in several parts has one, at its merge."""
        return [
            name
            for name, link in self.link.items()
            if link.kind == "on_ramp" and {after.kind for after in self.next(name)} != {"on_ramp"}
        ]

    def way_on(self, ramp: str) -> list[str]:
        """Return the links from a ramp to the mainline that it joins, or else to its widest next link."""
        ways, seen = [([ramp], 0.0)], {ramp}
        for way, length_m in ways if self.link[ramp].kind == "on_ramp" else ():
            for link in self.next(way[-1]):
                if link.kind == "mainline":
                    return [*way, (self.onward(way[-1]) or link).name]
                if link.name not in seen and length_m + link.length_m <= _LONGEST_WAY_M:
                    seen.add(link.name)
                    ways.append(([*way, link.name], length_m + link.length_m))
        return [ramp, (self.onward(ramp) or max(self.next(ramp), key=lambda own: own.capacity_vph)).name]

    def approach(self, name: str) -> list[str]:
        """Return the links on which a link's queue stands: itself, and all that leads only to an on-ramp."""
        found = [name]
        for own in found if self.link[name].kind == "on_ramp" else ():
            found += [
                feeder.name
                for feeder in self.previous(own)
                if feeder.name not in found and all(after.name in found for after in self.next(feeder.name))
            ]
        return found

    def roads(self, move: Move) -> Move:
        """Return a movement between the roads that its links are lanes of."""
        return self.link[move[0]].road or move[0], self.link[move[1]].road or move[1]

    def unknown(self, *names: str) -> str:
        """Return what is wrong if these are not links, or as a pair not a movement; else nothing."""
        for name in names:
            if name not in self.link:
                self._suggestions += 1
                hint = (
                    suggest(name, self.link)
                    if len(self.link) <= _SUGGEST_AMONG and self._suggestions < 200
                    else ""
                )
                return f"there is no link '{name}'.{hint or ' Correct the name, or add the link.'}"
        if len(names) == 2 and (first := self.link[names[0]]).to_node != self.link[names[1]].from_node:
            options = ", ".join(link.name for link in self.next(first.name)) or "no link"
            return f"'{names[1]}' does not start where '{first.name}' ends. That leads to {options}."
        return ""
