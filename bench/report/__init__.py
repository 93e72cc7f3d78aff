"""`make gpu-report`: test and measure a GPU machine in eight minutes, with no network.

`steps` lists what runs, `running` runs each in a process that may fail or hang, and `page` writes
the report. This process imports only the standard library, so it outlives any fault in the others.
"""
