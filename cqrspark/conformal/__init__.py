"""From a learner's bands to guaranteed outputs: scores, ranks, corrections and adaptation."""
