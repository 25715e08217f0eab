import { InvalidArgumentError } from 'commander';
import { Failure } from '../shared/failure.js';

/** A config value's parser can read an option too, but its Failure must count as wrong usage. */
export function asArgument<Value>(parse: (text: string) => Value): (text: string) => Value {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw error instanceof Failure ? new InvalidArgumentError(error.message) : error;
    }
  };
}
