import pandas as pd
import rs_gym

frame = pd.DataFrame(
    {"model": list("aabb"), "seed": [0, 1, 0, 1], "accuracy": [0.8, 0.7, 0.9, 0.8]}
)
table = rs_gym.read_table(frame, block="seed")
print(table, table.blocks, table.notes[0])
