"""Two CSV files to a printed table with spreg: nodes, edges, the response, the regressors, and a route.

The route "W" builds libpysal's usual weights object. "sparse" hands spreg the thin wrapper of a SciPy
matrix, which is far quicker but which spreg does not document. Diagnostics and impacts are off.
"""

import sys

import numpy as np
import pandas as pd
import scipy.sparse as sp
import spreg
from libpysal.weights import WSP

nodes_path, edges_path, response, regressors, route = sys.argv[1:]
nodes, edges = pd.read_csv(nodes_path), pd.read_csv(edges_path)
ids = pd.Index(nodes["id"])
rows, columns = (ids.get_indexer(edges[end]) for end in ("source", "target"))
shares = 1 / np.bincount(rows, minlength=len(ids))[rows]
weights = WSP(sp.csr_matrix((shares, (rows, columns)), shape=(len(ids), len(ids))))
if route == "W":
    weights = weights.to_W(silence_warnings=True)
y, X = nodes[[response]].to_numpy(), nodes[regressors.split("+")].to_numpy()
print(spreg.GM_Lag(y, X, w=weights, w_lags=2, spat_diag=False, spat_impacts=None).summary)
