"""The options of ``regularizer`` that need more than a grid."""
