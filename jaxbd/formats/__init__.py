"""Files to trees and back, and every judgement about messy input."""
