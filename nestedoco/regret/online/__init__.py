"""The regrets of one learner on one sequence: static, dynamic and over intervals."""
