"""Time scales, frames, Earth orientation, Sun and Moon, and the atmosphere."""
