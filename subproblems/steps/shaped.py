from iarqp_con.subproblems.steps.matrix_free import MatrixFree

Shaped = MatrixFree
