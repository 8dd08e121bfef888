"""What a repository's kind asks for on the wire, as a layer around the `Upstream`.

The pipeline sees only the result: an index with its links rewritten and a short lifetime, or a
file whose body breaks off if it fails its digest. `config/repositories` has the kinds.
"""
