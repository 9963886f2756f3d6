"""How a task is stated: models, costs, limits and sizes. Nothing here plans or learns."""
