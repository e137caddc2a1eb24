"""The items of local STAC catalogues, and of all the pages of a search result."""

import json
import os
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote, urljoin

from gpu_roads.errors import InputError
from gpu_roads.scene.sources.stac_assets import Asset, Fields, chosen_assets
from gpu_roads.support import remote
from gpu_roads.support.location import Location, is_remote
from gpu_roads.support.textfile import read_text

MAX_PAGES = 10_000
# pystac insists on these, which people who write a file by hand leave out.
_CATALOGUE = {"stac_version": "1.0.0", "type": "Catalog", "id": "catalogue", "description": ""}
_ITEM: Fields = {"stac_version": "1.0.0", "type": "Feature", "geometry": None, "links": []}
_SOME_TIME = {"datetime": "2000-01-01T00:00:00Z"}


class Item(NamedTuple):
    """The assets that make an item's scene, and text that may name its sensor. A broken item has a `fault`."""

    file: str
    id: str
    assets: tuple[Asset, ...] = ()
    evidence: str = ""
    fault: str | None = None


def beside(file: str, reference: str) -> str:
    """A path or URL that `file` refers to. A reference is a URI, but many write a path as it is."""
    if is_remote(file):
        return urljoin(file, reference)
    reference = reference.removeprefix("file://")
    if "://" in reference or reference.startswith("/vsi"):
        return reference
    literal, decoded = (
        os.path.normpath(os.path.join(os.path.dirname(file), os.path.expanduser(path)))
        for path in (reference, unquote(reference))
    )
    return literal if literal == decoded or Location.of(literal).file else decoded


def _item(file: str, page: str, node: Fields) -> Item:
    """`page` is where the item was read, and `file` the local file that led there."""
    import pystac

    try:
        properties = node.get("properties") or {}
        known = {"id": node["id"], "assets": node["assets"], "properties": properties | _SOME_TIME}
        item = pystac.Item.from_dict(_ITEM | known, migrate=False)
        told = [item.id, node.get("collection"), *map(properties.get, ("platform", "constellation"))]
        assets = chosen_assets(item, partial(beside, page))
        return Item(file, str(item.id), tuple(assets), " ".join(map(str, filter(None, told))))
    except (pystac.STACError, ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        fault = f"{file}: its STAC item cannot be used ({cause}); mend the item, or give the rasters themselves"
        return Item(file, str(node.get("id", os.path.splitext(os.path.basename(file))[0])), fault=fault)


def _parsed(name: str, text: str | bytes) -> tuple[list[Fields], Any]:
    """A document's items, and a pystac catalogue with its links."""
    import pystac

    try:
        node = json.loads(text)
        if "stac_version" not in node and "features" not in node:
            raise ValueError("it has no stac_version")
        features = [dict(one) for one in node.get("features", [node] if node.get("type") == "Feature" else [])]
        # Between items, `next` means a later time.
        followed = ("child", "item", *["next"] * ("features" in node))
        links = [link for link in node.get("links", ()) if link.get("rel") in followed]
        return features, pystac.Catalog.from_dict(_CATALOGUE | {"links": links}, migrate=False)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{name}: is no STAC catalogue or item ({error}); give its catalog.json") from None


def _next_page(file: str, href: str, fields: Fields) -> str | bytes:
    """Follow a `next` link, which may name a method, headers and a body (STAC API, "Pagination")."""
    if not is_remote(href):
        return read_text(href)
    if fields.get("merge"):
        raise InputError(
            f"{file}: is one page of a search whose next one needs the first request, which the file does not hold; "
            "save all its items in one file, as pystac-client's `item_collection` does"
        )
    return remote.fetch(href, method=fields.get("method"), headers=fields.get("headers"), body=fields.get("body"))


def _pages(file: str, features: list[Fields], catalogue: Any) -> Iterator[Item]:
    page, requests = file, {repr((file, None))}
    while True:
        yield from (_item(file, page, feature) for feature in features)
        # Many servers link to a further page even from an empty one.
        if (link := catalogue.get_single_link("next")) is None or (page != file and not features):
            return
        page = beside(page, str(link.get_href(transform_href=False)))
        if (request := repr((page, link.extra_fields.get("body")))) in requests:
            return
        if len(requests) >= MAX_PAGES:
            raise InputError(f"{file}: goes on for over {MAX_PAGES:,} pages; narrow the search, or raise its `limit`")
        requests.add(request)
        features, catalogue = _parsed(page, _next_page(file, page, link.extra_fields))


def read_items(path: str) -> Iterator[Item]:
    """The items of a STAC file: itself, its features and those of its further pages, or all below it.

    A link to no file gives a broken item. pystac's own `walk` would end there, or recurse too deep, or go in circles.
    """
    waiting, seen = [path], set()
    while waiting:
        if (real := os.path.realpath(file := waiting.pop())) in seen:
            continue
        seen.add(real)
        try:
            Location.of(file).require_regular()
            features, catalogue = _parsed(file, read_text(file))
            links = (*catalogue.get_item_links(), *catalogue.get_child_links())
            below = [beside(file, str(link.get_href(transform_href=False))) for link in links]
            if far := next((href for href in below if "://" in href), None):
                raise InputError(
                    f"{file}: links to {far}, but only local catalogues are read; download it, or list the scenes' URLs"
                )
        except InputError as error:
            if file == path:
                raise
            yield Item(file, os.path.splitext(os.path.basename(file))[0], fault=str(error))
            continue
        yield from _pages(file, features, catalogue)
        waiting += reversed(below)
