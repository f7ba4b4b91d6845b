"""The examples, tables and figures of Zhang, Deng, Yau, Cheng and Chen, through the public API.

The paper's inputs and published values are the only constants. Every verdict is computed.
"""
