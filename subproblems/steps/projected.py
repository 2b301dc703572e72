from iarqp_con.subproblems.steps.matrix_free import MatrixFreeAnyway

Projected = MatrixFreeAnyway
