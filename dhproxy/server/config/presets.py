"""Presets: settings that go together. Any explicit setting takes the place of a preset's."""

import os
from collections.abc import Callable, Mapping

# No pattern may match an application's own cookie, such as Rails's `_NAME_session`.
_ANALYTICS_COOKIES = (
    "_ga,_ga_[A-Z0-9]*,_gid,_gat,_gat_gtag_*,_gat_UA-*,_gac_UA-*,_gac_gb_*,_gcl_??,__utm?,"
    "__utmt_*,__gads,__gpi,_fbp,_fbc,_hjid,_hj[A-Z]*,_pk_*.[0-9]*,_clck,_clsk,_uetsid,_uetvid,_ttp,"
    "_pin_unauth,__hstc,__hssc,__hssrc,hubspotutk,ajs_anonymous_id,ajs_user_id,ajs_group_id,"
    "mp_*_mixpanel,_ym_uid,_ym_d,_ym_isad,_ym_visorc*"
)
_FIRST_ANALYTICS_COOKIES = (
    "_ga,_ga_*,_gid,_gat*,_gac_*,_gcl_*,__utm*,__gads,__gpi,_fbp,_fbc,_hj*,_pk_*,_clck,_clsk,"
    "_uetsid,_uetvid,_ttp,_pin_unauth,__hstc,__hssc,__hssrc,hubspotutk,ajs_*,mp_*_mixpanel,_ym_*"
)
_TRACKING_PARAMETERS = (
    "utm_*,gclid,gclsrc,gbraid,wbraid,dclid,gad_source,srsltid,_ga,_gl,fbclid,msclkid,twclid,"
    "ttclid,yclid,igshid,li_fat_id,mc_cid,mc_eid,_hsenc,_hsmi"
)


def cookies_as_first_released(patterns: tuple[str, ...]) -> tuple[str, ...]:
    """Stored entries name the rules that made them. Those from `site`'s first list still hold."""
    from_site = ",".join(patterns) == _ANALYTICS_COOKIES
    return tuple(_FIRST_ANALYTICS_COOKIES.split(",")) if from_site else patterns


def _site(environ: Mapping[str, str]) -> dict[str, str]:
    return {
        "preserve_host": "true",
        "compress": "true",
        "drop_cookies": _ANALYTICS_COOKIES,
        "ignore_query": _TRACKING_PARAMETERS,
        "ignore_client_refresh": "true",
        "stale_if_error": "1d",
        "policy": "marking:adaptive",
    }


def _mirror(environ: Mapping[str, str]) -> dict[str, str]:
    # Client refreshes are heeded, since that is how pip and apt ask for an index.
    caches = environ.get("XDG_CACHE_HOME", "")
    if not os.path.isabs(caches):
        caches = os.path.join(environ.get("HOME") or os.path.expanduser("~"), ".cache")
    return {
        "cache_dir": os.path.join(caches, "dhproxy"),
        "k": "1000000",
        "default_ttl": "1m",
        "stale_if_error": "7d",
        "force_stale": "true",
        "grace": "7d",
    }


PRESETS: dict[str, Callable[[Mapping[str, str]], dict[str, str]]] = {
    "site": _site,
    "mirror": _mirror,
}
"""Each takes the environment, and gives settings as flags would spell them."""
