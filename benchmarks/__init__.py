"""Speed and memory measurements of tnflow. Run them with `python -m benchmarks.run`."""
