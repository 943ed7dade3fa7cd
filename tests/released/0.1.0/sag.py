import jax.numpy as jnp

from jaxpolcal import S1, Phenomenological, Response, boost, phenomenological


def response(p, at):
    return boost(S1, p["squint"] * jnp.cos(at.elevation)) @ phenomenological(p["feed"])


sag = Response(response, {"feed": Phenomenological(), "squint": 0.0}, name="sag")
